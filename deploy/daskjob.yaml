# A job for the Dask Kubernetes operator. Set the image, the bucket and the secret, which holds
# AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. A job that is restarted resumes by itself.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: facetflow
spec:
  job:
    spec:
      restartPolicy: OnFailure
      containers:
        - name: job
          image: facetflow:0.3.0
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
