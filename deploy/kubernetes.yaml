# tmd as a sidecar, for Kubernetes 1.29 or later. Replace the two images and the
# two URLs, and make the secret first:
#
#   kubectl create secret generic tmd --from-literal=API_TOKEN=... \
#     --from-literal=ADMIN_TOKEN=... --from-literal=NATS_TOKEN=... --from-literal=ORDERS_PASSWORD=...
apiVersion: v1
kind: ConfigMap
metadata:
  name: tmd
data:
  tmd.toml: |
    token = "${API_TOKEN}"
    admin_token = "${ADMIN_TOKEN}"

    [nats]
    url = "nats://nats:4222"
    token = "${NATS_TOKEN}"

    [resources.orders]
    type = "postgres"
    url = "postgres://app:${ORDERS_PASSWORD}@postgres:5432/shop"
---
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  clusterIP: None
  selector: {app: shop}
---
# Not a Deployment: a pod must come back with its name and its journal, to finish
# what it left in doubt. Before scaling down, see that `tmd indoubt` lists nothing.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shop
spec:
  serviceName: shop
  replicas: 2
  # One pod's recovery must not wait for another pod.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      terminationGracePeriodSeconds: 60
      securityContext:
        fsGroup: 65532
        # Otherwise each start would open the data files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: tmd
          image: registry.example/tmd:VERSION
          # This makes it a sidecar: it starts before the application, and stops after it.
          restartPolicy: Always
          args: [serve, --config, /etc/tmd/tmd.toml]
          env:
            - name: TMD_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          envFrom:
            - secretRef: {name: tmd}
          ports:
            - {name: tmd, containerPort: 7420}
          # Recovery may take a while.
          startupProbe:
            httpGet: {path: /readyz, port: 7420}
            periodSeconds: 1
            failureThreshold: 600
          livenessProbe:
            httpGet: {path: /healthz, port: 7420}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmd-data, mountPath: /data}
            - {name: tmd-config, mountPath: /etc/tmd, readOnly: true}
      containers:
        - name: app
          image: registry.example/shop:VERSION
          env:
            - {name: TMD_ADDR, value: "127.0.0.1:7420"}
            - name: TMD_TOKEN
              valueFrom:
                secretKeyRef: {name: tmd, key: API_TOKEN}
      volumes:
        - name: tmd-config
          configMap: {name: tmd}
  volumeClaimTemplates:
    - metadata:
        name: tmd-data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
