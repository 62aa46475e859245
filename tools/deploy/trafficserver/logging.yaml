logging:
  formats:
    - name: l5
      format: '%<crc> %<pssc> %<cqhm> %<cquuc> %<pscl>'
  logs:
    - filename: l5
      format: l5
      mode: ascii
