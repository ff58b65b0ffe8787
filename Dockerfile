FROM python:3.11.13-slim-bookworm

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && useradd --create-home --uid 10001 bupu \
    && install -d -o bupu /data

USER 10001
ENV BUPU_DATA=/data NUMBA_CACHE_DIR=/home/bupu/kernels
# Compile now, so that a container is ready at once. On another kind of CPU they are compiled again at its start.
RUN bupu compile
ENTRYPOINT ["bupu"]
