apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
# Lowering it needs CAP_SYS_RESOURCE, which root in a container may lack.
oomScoreAdj: 0
clusterDNS: ["@ADDRESS@"]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: "@STATE@/flex"
# An image could not be pulled again, and the machine's own disk is no reason to evict.
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
# Only the node's own network reaches it.
authentication:
  anonymous: {enabled: true}
  webhook: {enabled: false}
authorization: {mode: AlwaysAllow}
