# Sources of frames. They need no torch, so this image leaves it out.
FROM python:3.11.13-slim-bookworm

RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /opt/gridtwin
COPY requirements.lock ./
RUN grep -vE '^(torch|triton|nvidia-|cuda-)' requirements.lock > wanted.txt \
 && uv pip install --system --no-cache --compile-bytecode --no-deps -r wanted.txt
COPY pyproject.toml README.md ./
COPY src src
RUN uv pip install --system --no-cache --compile-bytecode --no-deps .

RUN useradd --create-home --uid 10001 gridtwin
USER 10001
# Or else every new container would generate the dynamic plant's code.
RUN python -m gridtwin.simulation.plants.andes_code
WORKDIR /files
CMD ["gridtwin", "produce"]
