# Runs gat on an NVIDIA GPU for every snapshot:
#   docker compose -f docker-compose.yml -f docker-compose.gpu.yml up --build
services:
  process:
    build:
      args:
        TORCH_BACKEND: default
    environment:
      GRIDTWIN_ESTIMATION_ESTIMATORS: ${GRIDTWIN_ESTIMATION_ESTIMATORS:-gat}
      GRIDTWIN_ESTIMATION_DEVICE: cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
