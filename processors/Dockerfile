# The worker and the writer. The built-in estimators need torch only on a GPU; your own may need it.
# TORCH_BACKEND is cpu, default (torch's usual build, which brings CUDA) or none.
FROM python:3.11.13-slim-bookworm

RUN pip install --no-cache-dir uv==0.13.15
WORKDIR /opt/gridtwin
COPY requirements.lock ./
RUN grep -vE '^(torch|triton|nvidia-|cuda-)' requirements.lock > wanted.txt \
 && uv pip install --system --no-cache --compile-bytecode --no-deps -r wanted.txt
ARG TORCH_BACKEND=cpu
RUN if [ "$TORCH_BACKEND" = none ]; then exit; fi \
 && if [ "$TORCH_BACKEND" != default ]; then export UV_TORCH_BACKEND="$TORCH_BACKEND"; fi \
 && uv pip install --system --no-cache --compile-bytecode -c requirements.lock torch torch-geometric
COPY pyproject.toml README.md ./
COPY src src
# Compiled code is kept by its source's date, of which a layer may hold only whole seconds.
RUN uv pip install --system --no-cache --no-deps . \
 && cd "$(python -c 'import gridtwin; print(gridtwin.__path__[0])')" \
 && find . -name '*.py' -exec touch -d @1000000000 {} + && python -m compileall -q .

RUN useradd --create-home --uid 10001 gridtwin
USER 10001
# Or else every new container would generate the dynamic plant's code, and compile the estimators.
RUN python -m gridtwin.simulation.plants.andes_code \
 && gridtwin demo --no-browser --port 0 --store /tmp/demo --duration 2 --device cpu \
      --estimator guided --estimator gat --estimator robust --estimator wls-approx \
 && rm -r /tmp/demo
WORKDIR /files
CMD ["gridtwin", "process"]
