---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: plugins.pointsman.dev
spec:
  group: pointsman.dev
  names:
    categories:
    - pointsman
    kind: Plugin
    plural: plugins
    shortNames:
    - pmplugin
    singular: plugin
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.type
      name: Type
      type: string
    - jsonPath: .status.usedBy
      name: Used by
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Custom logic, as a Rhai script.
        properties:
          spec:
            description: The script and its settings.
            properties:
              configSchema:
                description: A JSON Schema that each binding's config must meet.
                nullable: true
                type: object
                x-kubernetes-preserve-unknown-fields: true
              description:
                description: What the plugin does, for people.
                maxLength: 1024
                nullable: true
                type: string
              garbageCollect:
                default: false
                description: Let the operator delete this Plugin once nothing has used it for the TTL.
                type: boolean
              source:
                description: A Rhai script that defines fn on_request(request, config).
                maxLength: 65536
                minLength: 1
                type: string
              type:
                description: auth adds a credential, guard decides who may call, transform changes headers.
                enum:
                - auth
                - guard
                - transform
                type: string
            required:
            - source
            - type
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator has found.
            properties:
              conditions:
                description: Accepted, ResolvedRefs, Programmed, Ready, Stalled and Reconciling; BackendsReady where requests go to pods.
                items:
                  description: One fact about the object.
                  properties:
                    lastTransitionTime:
                      description: When the status of this condition last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause and the fix, for people.
                      type: string
                    observedGeneration:
                      description: The generation that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, as one word for programs.
                      type: string
                    status:
                      description: True, False or Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: Which fact this is.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              gcEligibleAt:
                description: When this unused Plugin may be collected, if spec.garbageCollect is true.
                format: date-time
                nullable: true
                type: string
              lastAccepted:
                description: The spec that is served while an edit is refused. It is here so that it outlasts the loss of the database.
                nullable: true
                properties:
                  generation:
                    description: The generation that had it.
                    format: int64
                    type: integer
                  hosts:
                    default: []
                    description: The hosts that it is served on.
                    items:
                      type: string
                    type: array
                  spec:
                    description: The spec, as JSON.
                    type: string
                required:
                - generation
                - spec
                type: object
              observedGeneration:
                default: -1
                description: The generation that the conditions describe; -1 until the operator has seen the object.
                format: int64
                type: integer
              usedBy:
                description: How many objects bind this Plugin.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: Plugin
        type: object
    served: true
    storage: true
    subresources:
      status: {}
