# Build from the project's root:  docker build -f deploy/Dockerfile -t facetflow .
FROM python:3.12-slim

# rasterio's wheels need expat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY facetflow facetflow
COPY pipelines pipelines
RUN pip install --no-cache-dir ".[all]"

RUN useradd --create-home --uid 1000 facetflow
USER 1000
WORKDIR /data
# Kernels are compiled for the processor that they run on, so not while building the image.
ENV NUMBA_CACHE_DIR=/tmp/numba
CMD ["facetflow", "--help"]
