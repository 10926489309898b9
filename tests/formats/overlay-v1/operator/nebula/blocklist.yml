"pki":
  "blocklist": []
