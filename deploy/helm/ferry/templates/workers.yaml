{{- /* `helm upgrade --reuse-values` brings no defaults, so a value that chart 0.1 lacked may be absent. */ -}}
{{- $chroot := eq .Values.sandbox.mode "chroot" -}}
apiVersion: apps/v1
kind: {{ include "ferry.kind" . }}
metadata:
  {{- include "ferry.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- else if include "ferry.runningReplicas" . }}
  replicas: {{ include "ferry.runningReplicas" . }}
  {{- end }}
  {{- if .Values.store.claim.enabled }}
  serviceName: {{ include "ferry.name" . }}
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.store.claim.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.store.volumeSize }}
  {{- else }}
  strategy:
    type: RollingUpdate
    rollingUpdate:
      {{- .Values.rollingUpdate | default (dict "maxSurge" 0 "maxUnavailable" "25%") | toYaml | nindent 6 }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "ferry.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "ferry.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      # Kubernetes would add FERRY_WORKER_* variables for the Service of that name.
      enableServiceLinks: false
      {{- if eq (toString .Values.hostUsers) "false" }}
      hostUsers: false
      {{- end }}
      terminationGracePeriodSeconds: {{ .Values.drainSeconds | int }}
      securityContext:
        {{- if $chroot }}
        runAsUser: 0
        runAsGroup: 0
        {{- else }}
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # The volume's top may match while root has made a store in it since, which this user must be able to delete.
        fsGroupChangePolicy: Always
        {{- end }}
        seccompProfile:
          {{- toYaml .Values.sandbox.seccompProfile | nindent 10 }}
        {{- with .Values.sandbox.appArmorProfile }}
        appArmorProfile:
          {{- toYaml . | nindent 10 }}
        {{- end }}
      containers:
        - name: worker
          image: {{ include "ferry.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - --listen=:7477
            - --metrics=:7478
            - --tls=/etc/ferry/tls
            - --store=/var/lib/ferry
            - --store-size={{ .Values.store.size }}
            - --sandbox={{ .Values.sandbox.mode }}
            - --log-format={{ .Values.worker.logFormat }}
            {{- with .Values.worker.slots }}
            - --slots={{ int . }}
            {{- end }}
            {{- range .Values.worker.labels }}
            - {{ printf "--label=%s" . | quote }}
            {{- end }}
            {{- range .Values.worker.extraArgs }}
            - {{ quote . }}
            {{- end }}
          # Variables, because an image of release 0.1 would refuse these as options.
          env:
            - {name: FERRY_WORKER_VOLUME_SIZE, value: {{ quote .Values.store.volumeSize }}}
            {{- if .Values.store.claim.enabled }}
            - {name: FERRY_WORKER_REPLACE_STORE, value: "true"}
            {{- end }}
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
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              {{- if $chroot }}
              add: [KILL, SETGID, SETUID, SYS_CHROOT]
              {{- end }}
          volumeMounts:
            - {name: tls, mountPath: /etc/ferry/tls, readOnly: true}
            - {name: store, mountPath: /var/lib/ferry}
      volumes:
        - name: tls
          secret:
            secretName: {{ include "ferry.secret" . | quote }}
            defaultMode: {{ ternary 256 288 $chroot }} # {{ ternary "0400" "0440" $chroot }}
            optional: false
        {{- if not .Values.store.claim.enabled }}
        - name: store
          emptyDir:
            sizeLimit: {{ .Values.store.volumeSize }}
        {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "ferry.selector" . | nindent 14 }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- include "ferry.placement" . | trim | nindent 6 }}
