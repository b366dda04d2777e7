# One image for the scheduler, the workers and the run itself. From the project's root:
#   docker build -f deploy/Dockerfile -t bigeval .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY bigeval /source/bigeval
RUN pip install --no-cache-dir "/source[s3]" \
    && rm -r /source \
    && useradd --uid 1000 --create-home bigeval \
    && install -d -o bigeval /data \
    && install -d -m 1777 /shared \
    && install -d -o bigeval /opt/bigeval-cache

# Kernels are compiled for the processor that builds the image. On another kind, each container compiles what it
# needs; set BIGEVAL_CACHE=/shared/cache there, so that they share the work.
ENV BIGEVAL_CACHE=/opt/bigeval-cache
USER 1000
RUN bigeval compile
WORKDIR /data
CMD ["bigeval", "--help"]
