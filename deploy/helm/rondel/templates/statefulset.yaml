{{- $memory := printf "%dMi" (add (int .Values.memoryMiB) (int .Values.overheadMiB)) -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "rondel.name" . }}
  labels:
    {{- include "rondel.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "rondel.name" . }}
  replicas: {{ int .Values.replicas }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "rondel.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "rondel.labels" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          {{- with .Values.seccompProfile }}
          type: Localhost
          localhostProfile: {{ quote . }}
          {{- else }}
          type: RuntimeDefault
          {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $field := list "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $field }}
      {{ $field }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: rondel
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          # Flags, not variables: a misspelt flag stops the server with the right spelling.
          args:
            - serve
            {{- range $key, $value := include "rondel.settings" . | fromYaml }}
            - {{ printf "--%s=%v" (replace "_" "-" $key) $value | quote }}
            {{- end }}
          {{- if .Values.auth.enabled }}
          # For `kubectl exec … rondel get`.
          env:
            - name: RONDEL_PASSWORD_FILE
              value: /secrets/auth/password
          {{- end }}
          ports:
            - name: http
              containerPort: 8080
            - name: resp
              containerPort: 6379
          # This answers during recovery too, so a long recovery is not cut short.
          livenessProbe:
            {{- include "rondel.probe" (dict "root" . "path" "/health") | nindent 12 }}
            failureThreshold: 6
          readinessProbe:
            {{- include "rondel.probe" (dict "root" . "path" "/ready") | nindent 12 }}
            periodSeconds: 2
          resources:
            {{- range list "requests" "limits" }}
            {{ . }}:
              cpu: "{{ int $.Values.cpus }}"
              memory: {{ $memory }}
            {{- end }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
            {{- if .Values.auth.enabled }}
            - name: auth
              mountPath: /secrets/auth
              readOnly: true
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - name: tls
              mountPath: /secrets/tls
              readOnly: true
            {{- end }}
      volumes:
        {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: {}
        {{- end }}
        {{- if .Values.auth.enabled }}
        - name: auth
          secret:
            secretName: {{ include "rondel.secret" . | quote }}
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size }}
  {{- end }}
