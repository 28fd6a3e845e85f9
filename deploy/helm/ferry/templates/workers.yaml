{{- $chroot := eq .Values.sandbox.mode "chroot" -}}
apiVersion: apps/v1
kind: {{ include "ferry.kind" . }}
metadata:
  {{- include "ferry.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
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
        fsGroupChangePolicy: OnRootMismatch
        {{- end }}
        seccompProfile:
          {{- toYaml .Values.sandbox.seccompProfile | nindent 10 }}
        {{- with .Values.sandbox.appArmorProfile }}
        appArmorProfile:
          {{- toYaml . | nindent 10 }}
        {{- end }}
      containers:
        - name: worker
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - --listen=0.0.0.0:7477
            - --metrics=0.0.0.0:7478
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
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
