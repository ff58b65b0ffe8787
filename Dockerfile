# The default target is all of bupu. `--target agent` is the agent, the bridge and the lookup: no numerical library.
FROM python:3.11.13-slim-bookworm AS base
RUN useradd --create-home --uid 10001 bupu && install -d -o bupu /data
COPY . /src
ENTRYPOINT ["bupu"]

FROM base AS agent
RUN pip install --no-cache-dir --constraint /src/constraints.txt --requirement /src/deploy/agent-requirements.txt \
    && pip install --no-cache-dir --no-deps /src \
    && rm -r /src
USER 10001
CMD ["agent"]

FROM base AS full
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[kubernetes]" && rm -r /src
USER 10001
# Numba's cache is keyed by the CPU. With `generic`, it holds on every node of this architecture.
ENV BUPU_DATA=/data NUMBA_CACHE_DIR=/home/bupu/kernels NUMBA_CPU_NAME=generic
# Compile now, so that a container is ready at once. The profile's kernels include those of --acknowledgements.
RUN bupu compile --profile available
