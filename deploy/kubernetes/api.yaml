apiVersion: apps/v1
kind: Deployment
metadata:
  name: kalmon-api
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: kalmon-api}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kalmon-api}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8070"}
    spec:
      automountServiceAccountToken: false
      # A Service's variables would begin with KALMON_, as settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: api
          image: kalmon
          args: [api]
          envFrom:
            - secretRef: {name: kalmon}
          ports:
            - {name: http, containerPort: 8070}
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
            requests: {cpu: 100m, memory: 512Mi}
            limits: {cpu: "1", memory: 1Gi}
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
apiVersion: v1
kind: Service
metadata:
  name: kalmon-api
spec:
  selector: {app.kubernetes.io/name: kalmon-api}
  ports:
    - {name: http, port: 8070, targetPort: http}
