# Sources of frames. They need no torch, so this image leaves it out.
FROM python:3.11.13-slim-bookworm

RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /opt/gridtwin
COPY requirements.lock ./
RUN grep -vE '^(torch|triton|nvidia-|cuda-)' requirements.lock > wanted.txt \
 && uv pip install --system --no-cache --compile-bytecode --no-deps -r wanted.txt
COPY pyproject.toml README.md ./
COPY src src
# Compiled code is kept by its source's date, of which a layer may hold only whole seconds.
RUN uv pip install --system --no-cache --no-deps . \
 && cd "$(python -c 'import gridtwin; print(gridtwin.__path__[0])')" \
 && find . -name '*.py' -exec touch -d @1000000000 {} + && python -m compileall -q .

RUN useradd --create-home --uid 10001 gridtwin
USER 10001
# Or else every new container would generate the dynamic plant's code, and compile the simulator's
# and the learner's.
RUN python -m gridtwin.simulation.plants.andes_code \
 && gridtwin produce --serve 0 --duration 1 \
 && gridtwin evaluate --scenario field --estimator learning --rate 10 --snapshots 60 --output /tmp/x
WORKDIR /files
CMD ["gridtwin", "produce"]
