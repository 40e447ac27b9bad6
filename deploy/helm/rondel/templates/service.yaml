# Headless, because replicas hold different keys: a client must be able to name each one.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "rondel.name" . }}
  labels:
    {{- include "rondel.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "rondel.selector" . | nindent 4 }}
  ports:
    - name: http
      port: 8080
      targetPort: http
    - name: resp
      port: 6379
      targetPort: resp
