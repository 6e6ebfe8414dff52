# From the root of the project: docker build -f deploy/Dockerfile -t dtsright:0.2.0 .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /source/
COPY dtsright /source/dtsright
RUN pip install --no-cache-dir "/source[all,kubernetes]" && rm -rf /source
# With a read-only root, /tmp is the one place that needs to be writable.
ENV HOME=/tmp DASK_TEMPORARY_DIRECTORY=/tmp MPLCONFIGDIR=/tmp PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
CMD ["dtsright", "--help"]
