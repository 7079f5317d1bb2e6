apiVersion: apps/v1
kind: Deployment
metadata:
  name: kalmon-worker
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: kalmon-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kalmon-worker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8066"}
    spec:
      automountServiceAccountToken: false
      # A Service's variables would begin with KALMON_, as settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: kalmon
          args: [worker]
          envFrom:
            - secretRef: {name: kalmon}
          ports:
            - {name: http, containerPort: 8066}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/kalmon, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: kalmon}}
        - {name: tmp, emptyDir: {sizeLimit: 256Mi}}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: kalmon-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: kalmon-worker}
  minReplicas: 2
  maxReplicas: 6
  metrics:
    # Needs a custom metrics API, such as prometheus-adapter's.
    - type: Pods
      pods:
        metric: {name: kalmon_consumer_lag_records}
        target: {type: AverageValue, averageValue: "10000"}
    # Lag is nil whenever workers keep up, so alone it would shed those that are needed.
    - type: Resource
      resource:
        name: cpu
        target: {type: AverageValue, averageValue: 700m}
  # Each change moves partitions, which pauses them while their state loads.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 60
      policies: [{type: Pods, value: 2, periodSeconds: 120}]
    scaleDown:
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 300}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kalmon-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: kalmon-worker}
