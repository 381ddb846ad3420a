# A Dask cluster for cellsne on one Docker host. docs/hpc.md has the details.
#
#   INPUT=counts.h5ad docker compose up --build --scale worker=4 --attach driver
#   docker compose cp driver:/runs/run .
#   docker compose down --volumes        # also deletes the run and its keys
#
# INPUT is a name inside the folder DATA, which defaults to ./data.

x-cellsne: &cellsne
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ${DATA:-./data}:/data:ro
    - runs:/runs
    - keys:/keys
    - kernels:/home/cellsne/.cache

services:
  keys:
    <<: *cellsne
    command: python -m cellsne.execution.certificates /keys

  scheduler:
    <<: *cellsne
    command: >-
      dask scheduler --host scheduler --port 8786 --protocol tls --dashboard-address scheduler:8787
      --tls-ca-file /keys/certificate.pem --tls-cert /keys/certificate.pem --tls-key /keys/key.pem
    # The scheduler runs what it is sent, so its own port is never published.
    ports:
      - "127.0.0.1:8787:8787"
    depends_on:
      keys:
        condition: service_completed_successfully

  worker:
    <<: *cellsne
    command: >-
      dask worker tls://scheduler:8786 --nthreads ${THREADS:-2} --no-nanny --memory-limit 0
      --interface eth0 --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /keys/certificate.pem --tls-cert /keys/certificate.pem --tls-key /keys/key.pem
    restart: unless-stopped
    depends_on: [scheduler]

  driver:
    <<: *cellsne
    command: >-
      cellsne run "/data/${INPUT:-counts.h5ad}" --out "/runs/${RUN:-run}" ${SETTINGS:-}
      --scheduler tls://scheduler:8786
      --tls-ca /keys/certificate.pem --tls-cert /keys/certificate.pem --tls-key /keys/key.pem
    depends_on: [worker]

volumes:
  runs:
  keys:
  kernels:
