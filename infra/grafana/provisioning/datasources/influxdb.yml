# Grafana fills in the variables from its environment. InfluxDB 2 maps each bucket to a database.
apiVersion: 1

datasources:
  - name: gridtwin
    uid: gridtwin
    isDefault: true
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    jsonData:
      dbName: ${GRIDTWIN_INFLUX_DATABASE}
      httpMode: POST
      httpHeaderName1: Authorization
      timeInterval: 1s
    secureJsonData:
      httpHeaderValue1: Token ${GRIDTWIN_INFLUX_TOKEN}

  # Events, and replays of old recordings.
  - name: gridtwin archive
    uid: gridtwin-archive
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    jsonData:
      dbName: ${GRIDTWIN_INFLUX_DATABASE}_archive
      httpMode: POST
      httpHeaderName1: Authorization
      timeInterval: 1s
    secureJsonData:
      httpHeaderValue1: Token ${GRIDTWIN_INFLUX_TOKEN}
