# `ambuswarm deploy` writes this file again each time. Put your own in local.yml.
pki:
  ca: ca.crt
  cert: host.crt
  key: host.key
  disconnect_invalid: true
static_host_map:
  172.29.0.1:
  - hq.example:4242
lighthouse:
  am_lighthouse: false
  hosts:
  - 172.29.0.1
  interval: 60
relay:
  am_relay: false
  relays:
  - 172.29.0.1
listen:
  host: '[::]'
  port: 0
punchy:
  punch: true
  respond: true
tun:
  dev: ambuswarm
firewall:
  outbound:
  - port: any
    proto: any
    host: any
  inbound:
  - port: any
    proto: icmp
    host: any
  - port: 7701
    proto: tcp
    host: any
