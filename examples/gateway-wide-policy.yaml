# In the operator's namespace, the Namespace * is every route with a host.
apiVersion: pointsman.dev/v1alpha1
kind: TrafficPolicy
metadata:
  name: hsts
  namespace: pointsman-system
spec:
  targetRefs: [{group: "", kind: Namespace, name: "*"}]
  # No tenant can change or remove what this policy sets.
  enforce: true
  headers:
    response:
      set: {Strict-Transport-Security: max-age=31536000}
---
# A route, or a nearer policy, may replace each of these.
apiVersion: pointsman.dev/v1alpha1
kind: TrafficPolicy
metadata:
  name: defaults
  namespace: pointsman-system
spec:
  targetRefs: [{group: "", kind: Namespace, name: "*"}]
  timeout: 60s
  headers:
    response:
      set: {X-Content-Type-Options: nosniff}
