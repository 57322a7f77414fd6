# The reconstruction server. Any base with Python 3.10 or later and its venv module will do.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

ENV PATH=/venv/bin:$PATH HOME=/tmp PIP_NO_CACHE_DIR=1 PYTHONUNBUFFERED=1
WORKDIR /data
EXPOSE 9002
ENTRYPOINT ["exact-grappa"]
CMD ["serve", "--host", "0.0.0.0"]

# A close message must be answered; `serve` and `listen` both do, and log nothing for it.
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s \
  CMD ["python", "-Sc", "import socket; s = socket.create_connection(('127.0.0.1', 9002), 4); s.sendall(bytes([4, 0])); assert s.recv(2)"]

# An empty package brings in the dependencies, so that a change of the code keeps this layer.
COPY pyproject.toml /source/
RUN cd /source && mkdir -p recon_chains gadgets/exact_grappa && touch README.md LICENSE \
  && echo 'VERSION = "0"' > gadgets/exact_grappa/version.py \
  && python3 -m venv /venv && pip install .

COPY . /source
RUN pip install --no-deps --force-reinstall /source && chown 10001:10001 /data
USER 10001:10001
