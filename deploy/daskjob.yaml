# A job for the Dask Kubernetes operator. Set the image, the bucket and the secret, which holds
# AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Applied anew, a job that has failed resumes.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: facetflow
spec:
  job:
    spec:
      restartPolicy: Never  # The operator gives the workers back only once this pod has ended.
      containers:
        - name: job
          image: facetflow:0.3.0
          # Wait for the scheduler, and resume a job that fails. One that is refused ends at once.
          command:
            - sh
            - -c
            - |
              python -c "import os, distributed as d; d.Client(os.environ['DASK_SCHEDULER_ADDRESS'], timeout=600)" || exit
              for attempt in 1 2 3 4 5; do
                  "$@"
                  status=$?
                  [ $status = 1 ] || break
              done
              exit $status
            - sh
          args:
            - facetflow
            - run
            - elevation
            - s3://my-bucket/dem.zarr
            - s3://my-bucket/terrain.zarr
            - --scheduler
            - tcp://facetflow-scheduler:8786
          envFrom:
            - secretRef: {name: object-store}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: facetflow:0.3.0
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GB]
              envFrom:
                - secretRef: {name: object-store}
              resources:
                requests: {cpu: "4", memory: 8G}
                limits: {memory: 8G}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: facetflow:0.3.0
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: facetflow
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
