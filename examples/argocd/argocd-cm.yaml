# Teaches Argo CD the health of every Pointsman kind:
#   kubectl -n argocd patch configmap argocd-cm --patch-file examples/argocd/argocd-cm.yaml
# This replaces the key resource.customizations. If you have one, add the entry to it.
data:
  resource.customizations: |
    "pointsman.dev/*":
      health.lua: |
        local status = obj.status or {}
        local conditions = {}
        for _, condition in ipairs(status.conditions or {}) do
          conditions[condition.type] = condition
        end
        local ready, stalled = conditions.Ready, conditions.Stalled

        if ready == nil or status.observedGeneration ~= obj.metadata.generation then
          return {status = "Progressing", message = "Waiting for the operator"}
        elseif ready.status == "True" then
          return {status = "Healthy", message = ready.message}
        elseif ready.reason == "Held" then
          return {status = "Suspended", message = ready.message}
        elseif stalled ~= nil and stalled.status == "True" then
          return {status = "Degraded", message = stalled.message}
        end
        return {status = "Progressing", message = ready.message}
