# Made from deploy/helm/ferry by deploy/render-manifests. Change the chart, or patch this with kustomize.
---
# Source: ferry/templates/network-policy.yaml
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ferry-worker
  labels:
    app.kubernetes.io/name: ferry
    app.kubernetes.io/component: worker
    app.kubernetes.io/instance: "ferry"
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ferry
      app.kubernetes.io/component: worker
      app.kubernetes.io/instance: "ferry"
  # No egress rule: a worker only answers.
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: 7477, protocol: TCP}
    - ports:
        - {port: 7478, protocol: TCP}
---
# Source: ferry/templates/disruption-budget.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ferry-worker
  labels:
    app.kubernetes.io/name: ferry
    app.kubernetes.io/component: worker
    app.kubernetes.io/instance: "ferry"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: ferry
      app.kubernetes.io/component: worker
      app.kubernetes.io/instance: "ferry"
---
# Source: ferry/templates/service.yaml
# Headless: the name gives the address of every ready worker, and the coordinator dials each.
apiVersion: v1
kind: Service
metadata:
  name: ferry-worker
  labels:
    app.kubernetes.io/name: ferry
    app.kubernetes.io/component: worker
    app.kubernetes.io/instance: "ferry"
    app.kubernetes.io/version: "0.1.0"
spec:
  clusterIP: None
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: ferry
    app.kubernetes.io/component: worker
    app.kubernetes.io/instance: "ferry"
  ports:
    - {name: grpc, port: 7477, targetPort: grpc}
---
# Source: ferry/templates/workers.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ferry-worker
  labels:
    app.kubernetes.io/name: ferry
    app.kubernetes.io/component: worker
    app.kubernetes.io/instance: "ferry"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 25%
  selector:
    matchLabels:
      app.kubernetes.io/name: ferry
      app.kubernetes.io/component: worker
      app.kubernetes.io/instance: "ferry"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ferry
        app.kubernetes.io/component: worker
        app.kubernetes.io/instance: "ferry"
        app.kubernetes.io/version: "0.1.0"
    spec:
      automountServiceAccountToken: false
      # Kubernetes would add FERRY_WORKER_* variables for the Service of that name.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 600
      securityContext:
        runAsUser: 0
        runAsGroup: 0
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: worker
          image: "ferry:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - --listen=:7477
            - --metrics=:7478
            - --tls=/etc/ferry/tls
            - --store=/var/lib/ferry
            - --store-size=8Gi
            - --sandbox=chroot
            - --log-format=json
          # Variables, because an image of release 0.1 would refuse these as options.
          env:
            - {name: FERRY_WORKER_VOLUME_SIZE, value: "16Gi"}
          ports:
            - {name: grpc, containerPort: 7477}
            - {name: metrics, containerPort: 7478}
          # A large store takes a while to list.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              cpu: "2"
              memory: 4Gi
            requests:
              cpu: "2"
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [KILL, SETGID, SETUID, SYS_CHROOT]
          volumeMounts:
            - {name: tls, mountPath: /etc/ferry/tls, readOnly: true}
            - {name: store, mountPath: /var/lib/ferry}
      volumes:
        - name: tls
          secret:
            secretName: "ferry-worker-tls"
            defaultMode: 256 # 0400
            optional: false
        - name: store
          emptyDir:
            sizeLimit: 16Gi
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ferry
              app.kubernetes.io/component: worker
              app.kubernetes.io/instance: "ferry"
      nodeSelector:
        kubernetes.io/os: linux
