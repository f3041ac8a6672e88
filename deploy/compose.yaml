# A cluster on one machine. With the images in the folder $DATA:
#   DATA=/mosaics docker compose -f deploy/compose.yaml run --rm job \
#       facetflow run elevation dem.tif dem.zarr --scheduler scheduler:8786
# No port is published: whoever can reach a Dask scheduler can run code on its workers.
x-facetflow: &facetflow
  image: facetflow
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  volumes:
    - ${DATA:-.}:/data

services:
  scheduler:
    <<: *facetflow
    command: [dask, scheduler, --port, "8786", --no-dashboard]
  worker:
    <<: *facetflow
    command: [dask, worker, "scheduler:8786", --nthreads, "2", --memory-limit, 4GB]
    depends_on: [scheduler]
    deploy:
      replicas: 2
  job:
    <<: *facetflow
    depends_on: [scheduler, worker]
    profiles: [job]
