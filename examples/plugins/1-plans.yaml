apiVersion: v1
kind: Namespace
metadata:
  name: plugins-example
---
apiVersion: pointsman.dev/v1alpha1
kind: Plugin
metadata:
  name: plans
  namespace: plugins-example
spec:
  type: guard
  description: Only listed plans
  configSchema:
    type: object
    required: [plans]
    properties:
      plans: {type: array, items: {type: string}}
  source: |
    fn on_request(request, config) {
      if !config.plans.contains(request.header("x-plan")) { return reject(403, "plan not allowed"); }
      request.set_header("x-checked", "yes");
    }
