---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: routes.pointsman.dev
spec:
  group: pointsman.dev
  names:
    categories:
    - pointsman
    kind: Route
    plural: routes
    shortNames:
    - pmroute
    singular: route
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.hosts
      name: Hosts
      type: string
    - jsonPath: .spec.match.http.pathPrefix
      name: Prefix
      type: string
    - jsonPath: .spec.upstream
      name: Upstream
      type: string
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
        description: Says which requests reach an Upstream.
        properties:
          spec:
            description: The requests to match, and their Upstream.
            properties:
              balance:
                description: pods or service, in place of the Upstream's balance.
                enum:
                - pods
                - service
                - null
                nullable: true
                type: string
              cors:
                description: Cross-origin access for browsers, in place of the Upstream's.
                nullable: true
                properties:
                  allowCredentials:
                    default: false
                    description: Let pages send cookies and other credentials.
                    type: boolean
                  allowedHeaders:
                    description: Request headers that a preflight allows.
                    items:
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: must be a header name of letters, digits, - and _, or *
                        rule: self.matches(r'^(\*|[A-Za-z0-9_-]+)$')
                    maxItems: 64
                    type: array
                  allowedMethods:
                    description: Methods that a preflight allows, besides GET, HEAD and POST, which browsers always allow.
                    items:
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: must be a header name of letters, digits, - and _, or *
                        rule: self.matches(r'^(\*|[A-Za-z0-9_-]+)$')
                    maxItems: 32
                    type: array
                  allowedOrigins:
                    description: 'Origins that may call: https://app.example.com, https://*.example.com, or * for all.'
                    items:
                      maxLength: 300
                      type: string
                      x-kubernetes-validations:
                      - message: must be * or an origin such as https://app.example.com or https://*.example.com, with no path
                        rule: self.matches(r'^(\*|[a-z][a-z0-9+.-]*://[^\s/?#@]+)$')
                    maxItems: 64
                    type: array
                  exposeHeaders:
                    description: Response headers that a page may read.
                    items:
                      maxLength: 128
                      type: string
                      x-kubernetes-validations:
                      - message: must be a header name of letters, digits, - and _, or *
                        rule: self.matches(r'^(\*|[A-Za-z0-9_-]+)$')
                    maxItems: 64
                    type: array
                  maxAge:
                    default: 600
                    description: Seconds for which a browser may keep a preflight's answer.
                    format: int64
                    maximum: 86400.0
                    minimum: 0.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: allowCredentials needs named origins, not *
                  rule: '!self.allowCredentials || !has(self.allowedOrigins) || !(''*'' in self.allowedOrigins)'
                - message: allowCredentials needs named methods and headers, not *
                  rule: '!self.allowCredentials || !((has(self.allowedMethods) && ''*'' in self.allowedMethods) || (has(self.allowedHeaders) && ''*'' in self.allowedHeaders) || (has(self.exposeHeaders) && ''*'' in self.exposeHeaders))'
              enabled:
                default: true
                description: When false, the route is left out of matching.
                type: boolean
              headers:
                description: Fixed changes to headers, made after the Upstream's.
                nullable: true
                properties:
                  request:
                    description: Changes to the request that the backend gets.
                    nullable: true
                    properties:
                      remove:
                        description: Headers to remove.
                        items:
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a header name of letters, digits, - and _
                            rule: self.matches(r'^[A-Za-z0-9_-]+$')
                          - message: must not be a header that the gateway manages, such as Host
                            rule: '!self.matches(r''^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$'')'
                        maxItems: 32
                        type: array
                      set:
                        additionalProperties:
                          description: A header value. A pattern, because CEL over a map of long strings is past the cost budget.
                          maxLength: 4096
                          minLength: 1
                          pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                          type: string
                        description: Headers to set, replacing any of the same name. Values are delivered as typed.
                        maxProperties: 32
                        type: object
                        x-kubernetes-validations:
                        - message: must have header names of letters, digits, - and _
                          rule: self.all(name, name.matches(r'^[A-Za-z0-9_-]{1,128}$'))
                        - message: must not have a header that the gateway manages, such as Host
                          rule: self.all(name, !name.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$'))
                    type: object
                  response:
                    description: Changes to the response that the client gets.
                    nullable: true
                    properties:
                      remove:
                        description: Headers to remove.
                        items:
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must be a header name of letters, digits, - and _
                            rule: self.matches(r'^[A-Za-z0-9_-]+$')
                          - message: must not be a header that the gateway manages, such as Host
                            rule: '!self.matches(r''^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$'')'
                        maxItems: 32
                        type: array
                      set:
                        additionalProperties:
                          description: A header value. A pattern, because CEL over a map of long strings is past the cost budget.
                          maxLength: 4096
                          minLength: 1
                          pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                          type: string
                        description: Headers to set, replacing any of the same name. Values are delivered as typed.
                        maxProperties: 32
                        type: object
                        x-kubernetes-validations:
                        - message: must have header names of letters, digits, - and _
                          rule: self.all(name, name.matches(r'^[A-Za-z0-9_-]{1,128}$'))
                        - message: must not have a header that the gateway manages, such as Host
                          rule: self.all(name, !name.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$'))
                    type: object
                type: object
              hosts:
                description: The hosts to serve; *.example.com matches one label. Leave out for an egress route.
                items:
                  maxLength: 255
                  type: string
                  x-kubernetes-validations:
                  - message: must be a bare host name such as api.example.com or *.example.com, with no scheme, port or path
                    rule: self.trim().matches(r'^(\*\.)?[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*(\.[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*)*\.?$')
                  - message: must have labels of at most 63 characters
                    rule: '!self.matches(r''[[:alnum:]-]{64}'')'
                  - message: must be a name, not an IP address
                    rule: '!self.trim().matches(r''(^|\.)[0-9]+\.?$'')'
                maxItems: 64
                minItems: 1
                nullable: true
                type: array
              idleTimeout:
                description: How long an idle connection to the backend is kept, in place of the Upstream's idleTimeout.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                  rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
              match:
                description: Which requests match.
                properties:
                  grpc:
                    description: Match by gRPC service and method.
                    nullable: true
                    properties:
                      method:
                        description: One method, such as Charge. None means all.
                        maxLength: 120
                        nullable: true
                        type: string
                        x-kubernetes-validations:
                        - message: must be a protobuf name such as pkg.Billing or Charge
                          rule: self.matches(r'^[A-Za-z_][A-Za-z0-9_.]*$')
                      service:
                        description: The full service name, such as pkg.Billing.
                        maxLength: 120
                        type: string
                        x-kubernetes-validations:
                        - message: must be a protobuf name such as pkg.Billing or Charge
                          rule: self.matches(r'^[A-Za-z_][A-Za-z0-9_.]*$')
                    required:
                    - service
                    type: object
                  http:
                    description: Match by path and method.
                    nullable: true
                    properties:
                      headers:
                        description: Headers that the request must have, all of them. At equal prefix and priority, the route with more goes first.
                        items:
                          description: Holds if any line of the header has the value.
                          properties:
                            name:
                              description: The header's name, in any case.
                              maxLength: 128
                              type: string
                              x-kubernetes-validations:
                              - message: must be a header name of letters, digits, - and _
                                rule: self.matches(r'^[A-Za-z0-9_-]+$')
                              - message: must not be a header that the gateway manages, such as Host
                                rule: '!self.matches(r''^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$'')'
                            regex:
                              description: An RE2 expression that the whole value must match.
                              maxLength: 512
                              minLength: 1
                              nullable: true
                              type: string
                            value:
                              description: The whole value, case-sensitive.
                              maxLength: 4096
                              minLength: 1
                              nullable: true
                              pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                              type: string
                          required:
                          - name
                          type: object
                          x-kubernetes-validations:
                          - message: give exactly one of value and regex
                            rule: has(self.value) != has(self.regex)
                        maxItems: 16
                        type: array
                      methods:
                        description: The methods to match. None means all.
                        items:
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be an upper-case method such as GET
                            rule: self.matches(r'^[A-Z][A-Z-]*$')
                        maxItems: 32
                        type: array
                      pathPrefix:
                        default: /
                        description: The path prefix, matched by whole segments and case-sensitive.
                        maxLength: 256
                        type: string
                        x-kubernetes-validations:
                        - message: 'must be a path such as /v1/orders: at most 16 segments of letters, digits and - . _ ~ ! $ & '' ( ) + , = : @'
                          rule: self.trim().matches(r'^(/|(/[[:alnum:][:^ascii:]!$&\x27()+,=:@._~-]+){1,16}/?)$')
                        - message: must not have . or .. segments
                          rule: '!self.trim().matches(r''/\.\.?(/|$)'')'
                      pathSuffixMode:
                        default: append
                        description: append matches the prefix and all below it; disabled matches the exact path only.
                        enum:
                        - append
                        - disabled
                        type: string
                      queryAllowlist:
                        description: The query parameters allowed; any other gets 400. Leave out to allow all.
                        items:
                          maxLength: 128
                          type: string
                          x-kubernetes-validations:
                          - message: must not be empty or have a control character
                            rule: size(self.trim()) > 0 && !self.matches(r'\p{Cc}')
                        maxItems: 128
                        nullable: true
                        type: array
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give exactly one of http and grpc
                  rule: has(self.http) != has(self.grpc)
              plugins:
                description: Guards and transforms to run after the Upstream's.
                nullable: true
                properties:
                  items:
                    description: The plugins. Guards run first, then transforms, each in list order.
                    items:
                      description: One use of a plugin.
                      properties:
                        config:
                          description: Settings, checked against the plugin's schema.
                          nullable: true
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        ref:
                          description: A built-in's name, a Plugin's name (the nearest up the tenant tree) or a Plugin's UID.
                          maxLength: 253
                          minLength: 1
                          type: string
                      required:
                      - ref
                      type: object
                    maxItems: 16
                    type: array
                  sharing:
                    default: private
                    description: 'What descendants get: nothing (private), these with config they may replace (inherit), or these unchanged (enforce).'
                    enum:
                    - private
                    - inherit
                    - enforce
                    type: string
                type: object
              priority:
                default: 0
                description: Decides between routes with the same prefix; the higher wins.
                format: int64
                maximum: 1000000.0
                minimum: -1000000.0
                type: integer
              protocolConfig:
                description: Which of HTTP and HTTPS are served. The default is both, with a redirect to HTTPS.
                nullable: true
                properties:
                  autoRedirectToHttps:
                    default: true
                    description: When both are on, answer plain HTTP with a 308 to HTTPS.
                    type: boolean
                  httpEnabled:
                    default: true
                    description: Answer plain HTTP. When false, plain HTTP gets 404.
                    type: boolean
                  httpsEnabled:
                    default: true
                    description: Answer HTTPS. When false, HTTPS gets 404.
                    type: boolean
                type: object
                x-kubernetes-validations:
                - message: set httpEnabled or httpsEnabled to true
                  rule: self.httpEnabled || self.httpsEnabled
              rateLimit:
                description: A limit on requests that holds as well as the Upstream's.
                nullable: true
                properties:
                  burst:
                    description: Requests that may come at once. The default is rate.
                    format: int64
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  rate:
                    description: Requests in each window.
                    format: int64
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                  scope:
                    default: tenant
                    description: 'Who shares one count: everyone (global), or each tenant, route or client address (ip).'
                    enum:
                    - global
                    - tenant
                    - route
                    - ip
                    type: string
                  sharing:
                    default: private
                    description: 'What descendants get: nothing (private), this unless they set their own (inherit), or this as well (enforce).'
                    enum:
                    - private
                    - inherit
                    - enforce
                    type: string
                  window:
                    default: second
                    description: The time over which rate is counted.
                    enum:
                    - second
                    - minute
                    - hour
                    - day
                    type: string
                required:
                - rate
                type: object
              replacePrefix:
                description: A path to put in place of the matched prefix. The default keeps the path.
                maxLength: 255
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a path such as /api, with no query or fragment
                  rule: self.trim().matches(r'^(/[^?#]*)?$')
                - message: must not have empty, . or .. segments
                  rule: '!self.trim().matches(r''//|/\.\.?(/|$)'')'
                - message: must write a % that starts no escape as %25
                  rule: '!self.matches(r''%[[:xdigit:]]?([[:^xdigit:]]|$)'')'
              tags:
                description: Words to find this object by, recorded in the store.
                items:
                  maxLength: 128
                  type: string
                  x-kubernetes-validations:
                  - message: must not be empty or have a control character
                    rule: size(self.trim()) > 0 && !self.matches(r'\p{Cc}')
                maxItems: 32
                type: array
              timeout:
                description: How long to wait for the response headers, in place of the Upstream's timeout.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                  rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
              tls:
                description: The certificate to serve. Without it, the gateway's issuer provides one.
                nullable: true
                properties:
                  secretName:
                    description: A Secret in this namespace with the keys tls.crt and tls.key.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be a name of lower-case letters, digits and - . _
                      rule: self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')
                required:
                - secretName
                type: object
              upstream:
                description: The alias of an Upstream, the nearest up the tenant tree.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be a name of lower-case letters, digits and - . _
                  rule: self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')
            required:
            - match
            - upstream
            type: object
            x-kubernetes-validations:
            - message: tls, protocolConfig and cors need hosts; an egress route has none of them
              rule: has(self.hosts) || !(has(self.tls) || has(self.protocolConfig) || has(self.cors))
            - message: tls needs protocolConfig.httpsEnabled
              rule: '!has(self.tls) || !has(self.protocolConfig) || self.protocolConfig.httpsEnabled'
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
                      - 'True'
                      - 'False'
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
              observedGeneration:
                default: -1
                description: The generation that the conditions describe; -1 until the operator has seen the object.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: Route
        type: object
    served: true
    storage: true
    subresources:
      status: {}
