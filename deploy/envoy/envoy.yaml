# envoy -c deploy/envoy/envoy.yaml. See docs/serving.md.
# It sends each request to the copy that serves the vehicle in its headers x-bupu-region and x-bupu-vehicle.
static_resources:
  listeners:
    - name: vehicles
      # Before you open this to a network, give the lookup a secret, and add TLS here.
      address: {socket_address: {address: 127.0.0.1, port_value: 8644}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: vehicles
                # Treat every client as external, so that Envoy ignores its x-envoy-* headers.
                use_remote_address: true
                # Envoy would drop the body of a 503 from the lookup, which therefore says 424.
                local_reply_config:
                  mappers:
                    - filter: {status_code_filter: {comparison: {op: EQ, value: {default_value: 424}}}}
                      status_code: 503
                http_filters:
                  # 1. Only the lookup may set these. Without a destination, a request fails.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: x-envoy-original-dst-host
                          - remove: x-bupu-previous
                          - remove: x-bupu-version
                  # 2. Ask the lookup. The client gets its refusals as they are.
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      allowed_headers:
                        patterns:
                          - exact: x-bupu-region
                          - exact: x-bupu-vehicle
                          - exact: x-bupu-service
                          - exact: x-bupu-token
                      http_service:
                        server_uri: {uri: "http://lookup", cluster: lookup, timeout: 2s}
                        path_override: /v1/envoy
                        # Envoy passes on the client's Host. With this, a lookup on loopback takes a foreign one.
                        authorization_request:
                          headers_to_add: [{key: via, value: 1.1 envoy}]
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-envoy-original-dst-host
                              - exact: x-bupu-previous
                              - exact: x-bupu-version
                  # 3. Send the request there.
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: copies
                      domains: ["*"]
                      request_headers_to_remove: [x-bupu-token]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: copies}
  clusters:
    - name: lookup
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      load_assignment:
        cluster_name: lookup
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8643}}}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}  # the lookup closes an idle connection after 75 s
          explicit_http_config: {http_protocol_options: {}}
    - name: copies
      type: ORIGINAL_DST
      lb_policy: CLUSTER_PROVIDED
      original_dst_lb_config: {use_http_header: true}
      connect_timeout: 1s
      # Each vehicle has a copy of its own, and so a connection. Envoy's default is 1,024 in all.
      circuit_breakers:
        thresholds: [{max_connections: 100000, max_pending_requests: 100000, max_requests: 100000}]
