# A script that runs before each request of the routes that bind it.
apiVersion: pointsman.dev/v1alpha1
kind: Plugin
metadata:
  name: paid-plans
  namespace: quickstart
spec:
  type: guard
  description: Only listed plans
  configSchema:
    type: object
    required: [plans]
    properties:
      plans: {type: array}
  source: |
    fn on_request(request, config) {
      if !config.plans.contains(request.header("x-plan")) { return reject(403, "plan not allowed"); }
    }
