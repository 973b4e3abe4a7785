# The worker and the writer. TORCH_BACKEND=default takes torch's usual build, which brings CUDA.
FROM python:3.11.13-slim-bookworm

RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /opt/gridtwin
COPY requirements.lock ./
ARG TORCH_BACKEND=cpu
RUN if [ "$TORCH_BACKEND" != default ]; then export UV_TORCH_BACKEND="$TORCH_BACKEND"; fi \
 && grep -vE '^(triton|nvidia-|cuda-)' requirements.lock > wanted.txt \
 && uv pip install --system --no-cache --compile-bytecode -r wanted.txt -c requirements.lock
COPY pyproject.toml README.md ./
COPY src src
RUN uv pip install --system --no-cache --compile-bytecode --no-deps .

RUN useradd --create-home --uid 10001 gridtwin
USER 10001
# Or else every new container would generate the dynamic plant's code.
RUN python -m gridtwin.simulation.plants.andes_code
WORKDIR /files
CMD ["gridtwin", "process"]
