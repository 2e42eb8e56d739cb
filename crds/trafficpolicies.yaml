---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  labels:
    gateway.networking.k8s.io/policy: Inherited
  name: trafficpolicies.pointsman.dev
spec:
  group: pointsman.dev
  names:
    categories:
    - pointsman
    kind: TrafficPolicy
    plural: trafficpolicies
    shortNames:
    - pmpolicy
    singular: trafficpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.targetRefs[0].kind
      name: Target kind
      type: string
    - jsonPath: .spec.targetRefs[0].name
      name: Target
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
        description: Gives guards, limits and other settings to routes of any kind.
        properties:
          spec:
            description: The routes to apply to, and what they get.
            properties:
              affinity:
                description: Keeps a client on one pod or endpoint, by a cookie.
                nullable: true
                properties:
                  cookie:
                    description: The cookie's name.
                    maxLength: 128
                    minLength: 1
                    pattern: ^[A-Za-z0-9_.-]+$
                    type: string
                  domain:
                    description: The cookie's Domain. By default it is for the request's host alone.
                    maxLength: 255
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a bare domain name such as example.com, with no scheme, port, path or wildcard
                      rule: self.trim().matches(r'^[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*(\.[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*)*\.?$')
                    - message: must have labels of at most 63 characters
                      rule: "!self.matches(r'[[:alnum:]-]{64}')"
                    - message: must be a name, not an IP address
                      rule: "!self.trim().matches(r'(^|\\.)[0-9]+\\.?$')"
                  maxAge:
                    description: How long a browser keeps the cookie, such as 1h or 720h. The default is until it closes.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,6}(ms|s|m|h)){1,4}$
                    type: string
                  path:
                    description: The cookie's Path. The default is the route's prefix.
                    maxLength: 255
                    nullable: true
                    pattern: ^/[!-:<-~]*$
                    type: string
                  sameSite:
                    description: The cookie's SameSite. By default it has none.
                    enum:
                    - Lax
                    - Strict
                    - None
                    - null
                    nullable: true
                    type: string
                  secure:
                    description: Whether the cookie is Secure. By default it is so over HTTPS.
                    nullable: true
                    type: boolean
                required:
                - cookie
                type: object
              autoRollback:
                description: Rolls back an edit that makes a target's requests fail.
                nullable: true
                properties:
                  maxErrorRate:
                    description: An edit stays while at most this percentage of requests fails. The default is 5.
                    format: double
                    maximum: 99.0
                    minimum: 0.0
                    nullable: true
                    type: number
                  minRequests:
                    description: Nothing is decided on fewer requests after the edit. The default is 50.
                    format: int64
                    maximum: 1000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  window:
                    description: The longest that an edit is watched, from 30s to 1h. The default is 2m.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                      rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
                type: object
              balance:
                description: pods spreads requests over a Service's ready pods; service dials its cluster IP, as a service mesh needs.
                enum:
                - pods
                - service
                - null
                nullable: true
                type: string
              bufferRequest:
                description: Read the whole body before the backend is asked, which then gets a Content-Length. It needs maxRequestBody.
                nullable: true
                type: boolean
              circuitBreaker:
                description: Takes a pod out for a while when its requests keep failing, but never more than half of the pods.
                nullable: true
                properties:
                  ejectFor:
                    description: How long the pod then gets no requests. The default is 30s.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                      rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
                  failures:
                    description: How many requests in a row must get a 5xx or no response. The default is 5.
                    format: int64
                    maximum: 1000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
              compress:
                description: Compress text responses with zstd, brotli or gzip, for clients that take one.
                nullable: true
                type: boolean
              concurrency:
                description: Limits the requests that the backend has under way; 503 past it.
                nullable: true
                properties:
                  max:
                    description: The requests that the backend may have under way from each gateway pod.
                    format: int64
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                  queue:
                    description: How many more may wait for their turn. The default is none.
                    format: int64
                    maximum: 1000000.0
                    minimum: 0.0
                    nullable: true
                    type: integer
                  queueTimeout:
                    description: How long a request may wait. The default is 5s.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                      rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
                required:
                - max
                type: object
                x-kubernetes-validations:
                - message: queueTimeout needs a queue
                  rule: "!has(self.queueTimeout) || (has(self.queue) && self.queue > 0)"
              cors:
                description: Cross-origin access for browsers.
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
                    description: "Origins that may call: https://app.example.com, https://*.example.com, or * for all."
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
                    description: Seconds for which a browser may keep a preflight's response.
                    format: int64
                    maximum: 86400.0
                    minimum: 0.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: allowCredentials needs named origins, not *
                  rule: "!self.allowCredentials || !has(self.allowedOrigins) || !('*' in self.allowedOrigins)"
                - message: allowCredentials needs named methods and headers, not *
                  rule: "!self.allowCredentials || !((has(self.allowedMethods) && '*' in self.allowedMethods) || (has(self.allowedHeaders) && '*' in self.allowedHeaders) || (has(self.exposeHeaders) && '*' in self.exposeHeaders))"
              enforce:
                default: false
                description: Its settings win over those of nearer policies and of the routes themselves.
                type: boolean
              errorPages:
                description: Pages in place of the gateway's own error responses.
                items:
                  properties:
                    body:
                      description: The page, sent as typed.
                      maxLength: 32768
                      nullable: true
                      type: string
                    contentType:
                      description: Only clients that accept this type get the page. The default is text/html for a body, and any type for a Service.
                      maxLength: 4096
                      minLength: 1
                      nullable: true
                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                      type: string
                    fromBackend:
                      description: Replace the backend's responses with these statuses too, and not only the gateway's own.
                      nullable: true
                      type: boolean
                    path:
                      description: The path to GET from the Service, in which {status} stands for the status. The default is /.
                      maxLength: 255
                      minLength: 1
                      nullable: true
                      pattern: ^/[^?#]*$
                      type: string
                    port:
                      description: The Service's port, by its number or its name.
                      maxLength: 63
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      pattern: ^[0-9-]*[a-z][a-z0-9-]*$
                      x-kubernetes-int-or-string: true
                    service:
                      description: A Service in this namespace that has the page.
                      maxLength: 63
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a name of lower-case letters, digits and -
                        rule: self.matches(r'^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
                    status:
                      description: The statuses that it is for, from 400 to 599. The response keeps its status.
                      items:
                        format: int64
                        maximum: 599.0
                        minimum: 400.0
                        type: integer
                      maxItems: 200
                      minItems: 1
                      type: array
                  required:
                  - status
                  type: object
                  x-kubernetes-validations:
                  - message: give either body, or service and port
                    rule: "has(self.body) ? !has(self.service) && !has(self.port) && !has(self.path) : has(self.service) && has(self.port)"
                maxItems: 16
                nullable: true
                type: array
              headers:
                description: Fixed changes to headers, merged by name with those of other levels.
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
                            rule: "!self.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$')"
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
                            rule: "!self.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$')"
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
              healthCheck:
                description: Takes endpoints, and each pod of a Service, out while they fail a periodic check.
                nullable: true
                properties:
                  healthyAfter:
                    description: How many checks in a row must pass before a failing endpoint gets requests again. The default is 1.
                    format: int64
                    maximum: 100.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  host:
                    description: The Host to send, for an application that takes only its public name. The default is the endpoint's own.
                    maxLength: 255
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a bare domain name such as example.com, with no scheme, port, path or wildcard
                      rule: self.trim().matches(r'^[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*(\.[[:alnum:][:^ascii:]]+(-+[[:alnum:][:^ascii:]]+)*)*\.?$')
                    - message: must have labels of at most 63 characters
                      rule: "!self.matches(r'[[:alnum:]-]{64}')"
                    - message: must be a name, not an IP address
                      rule: "!self.trim().matches(r'(^|\\.)[0-9]+\\.?$')"
                  interval:
                    default: 10s
                    description: The time between checks, at least 100ms.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                      rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
                  path:
                    description: The path to GET on each endpoint. A 2xx response is healthy. With protocol grpc, leave it out to use gRPC's health service.
                    maxLength: 255
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a path such as /api, with no query or fragment
                      rule: self.trim().matches(r'^(/[^?#]*)?$')
                    - message: must not have empty, . or .. segments
                      rule: "!self.trim().matches(r'//|/\\.\\.?(/|$)')"
                    - message: must write a % that starts no escape as %25
                      rule: "!self.matches(r'%[[:xdigit:]]?([[:^xdigit:]]|$)')"
                  unhealthyAfter:
                    description: How many checks in a row must fail before an endpoint is taken out. The default is 1.
                    format: int64
                    maximum: 100.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: interval must be 100ms or more
                  rule: duration(self.interval) >= duration('100ms')
              idleTimeout:
                description: How long an idle connection to the backend is kept. Keep it under the backend's own limit. On a TCPRoute, TLSRoute or UDPRoute that it targets, how long a client's connection may be silent.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                  rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
              loadBalancer:
                description: How a pod or endpoint is chosen for each request. The default is roundRobin.
                nullable: true
                properties:
                  hashOn:
                    description: The part of a request that is its key. Requests that lack it take turns.
                    nullable: true
                    properties:
                      cookie:
                        description: A cookie's name.
                        maxLength: 128
                        minLength: 1
                        nullable: true
                        pattern: ^[A-Za-z0-9_.-]+$
                        type: string
                      header:
                        description: A header, as the backend gets it.
                        maxLength: 128
                        nullable: true
                        type: string
                        x-kubernetes-validations:
                        - message: must be a header name of letters, digits, - and _
                          rule: self.matches(r'^[A-Za-z0-9_-]+$')
                        - message: must not be a header that the gateway manages, such as Host
                          rule: "!self.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$')"
                      ip:
                        description: The client's address.
                        nullable: true
                        type: boolean
                      query:
                        description: A query parameter's name.
                        maxLength: 128
                        nullable: true
                        type: string
                        x-kubernetes-validations:
                        - message: must not be empty or have a control character
                          rule: size(self.trim()) > 0 && !self.matches(r'\p{Cc}')
                      uri:
                        description: The path and query, as the backend gets them.
                        nullable: true
                        type: boolean
                    type: object
                    x-kubernetes-validations:
                    - message: "give exactly one of header, cookie, query, ip: true and uri: true"
                      rule: "[has(self.header), has(self.cookie), has(self.query), has(self.ip) && self.ip, has(self.uri) && self.uri].exists_one(given, given)"
                  method:
                    description: roundRobin takes turns; leastRequest picks the pod with the fewest requests under way; hash keeps equal keys on one pod.
                    enum:
                    - roundRobin
                    - leastRequest
                    - hash
                    type: string
                required:
                - method
                type: object
                x-kubernetes-validations:
                - message: the method hash needs hashOn, and no other method takes it
                  rule: (self.method == 'hash') == has(self.hashOn)
              maxRequestBody:
                description: The largest request body, such as 10Mi; 413 past it. No limit by default.
                maxLength: 16
                minimum: 1.0
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 512Ki or 10Mi
                  rule: type(self) == int || self.matches(r'^[1-9][0-9]{0,8}(k|M|G|Ki|Mi|Gi)?$')
              plugins:
                description: Guards and transforms, which run before those of nearer levels.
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
                    description: "What descendants get: nothing (private), these with config they may replace (inherit), or these unchanged (enforce)."
                    enum:
                    - private
                    - inherit
                    - enforce
                    type: string
                type: object
              proxyProtocol:
                description: Starts each connection to the backend with a PROXY header of this version. Only for TCPRoutes and TLSRoutes.
                enum:
                - v1
                - v2
                - null
                nullable: true
                type: string
              rateLimit:
                description: A limit on requests that holds as well as those of other levels.
                nullable: true
                properties:
                  burst:
                    description: Requests that may come at once. The default is rate.
                    format: int64
                    maximum: 1000000000.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  header:
                    description: "With scope header: the header whose values are counted apart."
                    maxLength: 128
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a header name of letters, digits, - and _
                      rule: self.matches(r'^[A-Za-z0-9_-]+$')
                    - message: must not be a header that the gateway manages, such as Host
                      rule: "!self.matches(r'^(?i:accept-encoding|connection|content-length|date|expect|host|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|trailer|transfer-encoding|upgrade|x-forwarded-for|x-forwarded-host|x-forwarded-proto|x-pointsman-.*)$')"
                  rate:
                    description: Requests in each window.
                    format: int64
                    maximum: 1000000000.0
                    minimum: 1.0
                    type: integer
                  scope:
                    default: tenant
                    description: "Who shares one count: everyone (global), or each tenant, route, client address (ip), consumer, or value of a header."
                    enum:
                    - global
                    - tenant
                    - route
                    - ip
                    - consumer
                    - header
                    type: string
                  sharing:
                    default: private
                    description: "What descendants get: nothing (private), this unless they set their own (inherit), or this as well (enforce)."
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
                x-kubernetes-validations:
                - message: "give header with scope: header, and with no other scope"
                  rule: has(self.header) == (self.scope == 'header')
              respond:
                description: A fixed response in place of all of its targets' own, such as a maintenance page. Guards and limits still hold.
                nullable: true
                properties:
                  body:
                    description: The body, sent as typed.
                    maxLength: 16384
                    nullable: true
                    type: string
                  contentType:
                    description: The body's type. The default is text/plain; charset=utf-8.
                    maxLength: 4096
                    minLength: 1
                    nullable: true
                    pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                    type: string
                  status:
                    default: 200
                    description: The response's status.
                    format: int64
                    maximum: 599.0
                    minimum: 200.0
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: an answer with this status has no body
                  rule: "!has(self.body) || size(self.body) == 0 || !(self.status in [204, 205, 304])"
              retry:
                description: Sends an idempotent request again when its response has one of some statuses.
                nullable: true
                properties:
                  attempts:
                    description: How often a request is sent again after the first try.
                    format: int64
                    maximum: 5.0
                    minimum: 0.0
                    type: integer
                  backoff:
                    description: The wait before each retry, at most 10s. The default is 25ms.
                    maxLength: 32
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                      rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
                  onStatus:
                    description: "The statuses to retry on: 429 or 5xx. The default is 502, 503 and 504."
                    items:
                      format: int64
                      type: integer
                    maxItems: 16
                    type: array
                    x-kubernetes-validations:
                    - message: takes only 429 and 5xx
                      rule: self.all(status, status == 429 || (status >= 500 && status <= 599))
                required:
                - attempts
                type: object
              rewriteResponses:
                description: Map Location and cookies' Path back to the path and host that the client uses.
                nullable: true
                type: boolean
              sharing:
                default: private
                description: "With a Namespace as its target, what descendants get: nothing (private), this as a default (inherit), or this enforced (enforce)."
                enum:
                - private
                - inherit
                - enforce
                type: string
              targetRefs:
                description: What it applies to, in this namespace. Leave out for a policy that routes name themselves.
                items:
                  properties:
                    group:
                      description: The kind's API group, which is empty for a Namespace. It may be left out.
                      maxLength: 253
                      nullable: true
                      type: string
                    kind:
                      description: The target's kind.
                      enum:
                      - HTTPRoute
                      - GRPCRoute
                      - TLSRoute
                      - TCPRoute
                      - UDPRoute
                      - Gateway
                      - ListenerSet
                      - Ingress
                      - Route
                      - ServiceDomainMapping
                      - Namespace
                      type: string
                    name:
                      description: The target's name. A Namespace must be the policy's own; in the operator's namespace, * is every namespace.
                      maxLength: 253
                      minLength: 1
                      type: string
                    sectionName:
                      description: The name of one rule of a route of Gateway API, or of one listener.
                      maxLength: 253
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a name of lower-case letters, digits and - . _
                        rule: self.matches(r'^[a-z0-9]([a-z0-9._-]*[a-z0-9])?$')
                  required:
                  - kind
                  - name
                  type: object
                maxItems: 16
                type: array
              timeout:
                description: How long to wait for the response headers, such as 30s; 504 past it.
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a duration between 1ms and 24h, such as 500ms, 30s or 1m30s
                  rule: self.matches(r'^([0-9]{1,6}(ms|s|m|h)){1,4}$') && duration(self) > duration('0s') && duration(self) <= duration('24h')
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the operator has found.
            properties:
              ancestors:
                description: Whether the policy is attached to each of its targets, in the form of Gateway API.
                items:
                  description: A policy's state on one target.
                  properties:
                    ancestorRef:
                      description: The target.
                      properties:
                        group:
                          description: Its API group.
                          type: string
                        kind:
                          description: Its kind.
                          type: string
                        name:
                          description: Its name.
                          type: string
                        namespace:
                          description: Its namespace, unless it is one.
                          nullable: true
                          type: string
                        sectionName:
                          description: The name of a rule or a listener.
                          nullable: true
                          type: string
                      required:
                      - group
                      - kind
                      - name
                      type: object
                    conditions:
                      description: Accepted.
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
                    controllerName:
                      description: Who has written this.
                      type: string
                  required:
                  - ancestorRef
                  - conditions
                  - controllerName
                  type: object
                type: array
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
            type: object
        required:
        - spec
        title: TrafficPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
