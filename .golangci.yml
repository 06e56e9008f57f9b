version: "2"

run:
  timeout: 10m
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    depguard:
      rules:
        cf:
          list-mode: lax
          files: ["${base-path}/cf/**"]
          allow: [github.com/sheafnas/sheaf/cf]
          deny:
            - {pkg: github.com/sheafnas/sheaf, desc: cf imports no other part of Sheaf}
        vldb:
          list-mode: lax
          files: ["${base-path}/vldb/**"]
          allow: [github.com/sheafnas/sheaf/cf, github.com/sheafnas/sheaf/vldb]
          deny:
            - {pkg: github.com/sheafnas/sheaf, desc: vldb imports only cf}
        dblade:
          list-mode: lax
          files: ["${base-path}/dblade/**"]
          allow: [github.com/sheafnas/sheaf/cf, github.com/sheafnas/sheaf/vldb, github.com/sheafnas/sheaf/dblade]
          deny:
            - {pkg: github.com/sheafnas/sheaf, desc: dblade imports only cf and vldb}
        nblade:
          list-mode: lax
          files: ["${base-path}/nblade/**"]
          allow: [github.com/sheafnas/sheaf/cf, github.com/sheafnas/sheaf/vldb, github.com/sheafnas/sheaf/nblade]
          deny:
            - {pkg: github.com/sheafnas/sheaf, desc: nblade imports only cf and vldb}
        vod:
          list-mode: lax
          files: ["${base-path}/vod/**"]
          allow: [github.com/sheafnas/sheaf/cf, github.com/sheafnas/sheaf/vldb, github.com/sheafnas/sheaf/vod]
          deny:
            - {pkg: github.com/sheafnas/sheaf, desc: vod imports only cf and vldb}
        engine:
          list-mode: lax
          files: ["${base-path}/dblade/internal/wafl/**"]
          allow: [github.com/sheafnas/sheaf/cf/recent]
          deny:
            - {pkg: github.com/sheafnas/sheaf/cf, desc: the engine knows nothing of NFS or of the cluster}
            - {pkg: github.com/sheafnas/sheaf/vldb, desc: the engine knows nothing of the cluster}
    misspell:
      mode: restricted
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: context-keys-type
        - name: dot-imports
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unreachable-code
        - name: var-declaration
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
