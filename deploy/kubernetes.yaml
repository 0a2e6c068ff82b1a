# Three shards, for Kubernetes 1.28 or later and a NATS cluster of three servers with JetStream.
# Push the Dockerfile's image to your registry, and put its name in the `image` line. Then:
#   kubectl create secret generic tidings --from-literal=TIDINGS_NATS=nats://nats:4222
#   kubectl apply -f kubernetes.yaml
#   kubectl exec -it tidings-1 -- tidings users add ann
# The Service speaks plain HTTP, so expose it through something that speaks TLS.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tidings
data:
  # The URL at which users reach the pages. This one suits `kubectl port-forward service/tidings 7400`.
  TIDINGS_PUBLIC_URL: http://127.0.0.1:7400
  # The number of copies of each stream that NATS keeps. It is unrelated to the number of pods.
  TIDINGS_REPLICAS: "3"
  TIDINGS_LOG_FORMAT: json
---
# Every node accepts every request, so this Service may pick any pod.
apiVersion: v1
kind: Service
metadata:
  name: tidings
spec:
  selector:
    app.kubernetes.io/name: tidings
  ports:
    - {name: http, port: 7400, targetPort: http}
---
# Gives each pod the name at which the others reach it.
apiVersion: v1
kind: Service
metadata:
  name: tidings-nodes
spec:
  clusterIP: None
  # Without this, a node's name would disappear from DNS whenever the node lost its connection to NATS.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: tidings
  ports:
    - {name: http, port: 7400, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tidings
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tidings
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tidings
spec:
  # Change this together with the count in TIDINGS_SHARD.
  replicas: 3
  # Shards count from 1.
  ordinals:
    start: 1
  serviceName: tidings-nodes
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: tidings
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tidings
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7400"
    spec:
      automountServiceAccountToken: false
      # Service links are variables such as TIDINGS_PORT, which the daemon would report as unknown settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 7400
        runAsGroup: 7400
        fsGroup: 7400
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tidings
      containers:
        - name: tidings
          image: tidings:0.1.0
          envFrom:
            - configMapRef: {name: tidings}
            - secretRef: {name: tidings}
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: ORDINAL
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: TIDINGS_SHARD
              value: $(ORDINAL)/3
            - name: TIDINGS_ADVERTISE
              value: http://$(POD).tidings-nodes.$(NAMESPACE).svc:7400
          ports:
            - {name: http, containerPort: 7400}
          # Allows ten minutes for a database migration or a model's download.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 120
          # This probe avoids /readyz, which fails during a NATS outage that a restart would not fix.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: data, mountPath: /var/lib/tidings}
            - {name: tmp, mountPath: /tmp}
      volumes:
        # For SQLite's temporary files.
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        # SQLite's write-ahead log needs a block device, not a network file system.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
