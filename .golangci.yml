version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocheckcompilerdirectives
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - unconvert
    - wastedassign
    - zerologlint
  settings:
    # Imports run one way; docs/architecture.md has the picture.
    depguard:
      rules:
        parts:
          files: ["**/proxy/internal/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy$", desc: no part holds the Server}
            - {pkg: "github.com/psyncd/psyncd/internal/config", desc: a part declares its own Config}
        session:
          files: ["**/proxy/internal/session/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: it is above this part}
        fleet:
          files: ["**/proxy/internal/fleet/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/session", desc: it is above this part}
        downlink:
          files: ["**/proxy/internal/downlink/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/session", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/fleet", desc: it is above this part}
        snapshots:
          files: ["**/proxy/internal/snapshots/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/session", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/fleet", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/downlink", desc: it is above this part}
        uplink:
          files: ["**/proxy/internal/uplink/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/session", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/fleet", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/downlink", desc: it is above this part}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/snapshots", desc: it is above this part}
        ground:
          files: ["**/proxy/internal/**", "!**/proxy/internal/gateway/**", "!**/proxy/internal/session/**", "!**/proxy/internal/fleet/**", "!**/proxy/internal/downlink/**", "!**/proxy/internal/snapshots/**", "!**/proxy/internal/uplink/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/gateway", desc: what the parts share knows none of them}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/session", desc: what the parts share knows none of them}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/fleet", desc: what the parts share knows none of them}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/downlink", desc: what the parts share knows none of them}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/snapshots", desc: what the parts share knows none of them}
            - {pkg: "github.com/psyncd/psyncd/proxy/internal/uplink", desc: what the parts share knows none of them}
        store:
          files: ["**/backlog/**", "!$test"]
          list-mode: lax
          allow: [github.com/psyncd/psyncd/replstream, github.com/psyncd/psyncd/rdbstream, github.com/psyncd/psyncd/internal/vfs, github.com/psyncd/psyncd/backlog/internal]
          deny:
            - {pkg: "github.com/psyncd/psyncd/", desc: the store knows only the protocol and the file layer}
        retention:
          files: ["**/backlog/internal/retention/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/internal/vfs", desc: retention uses no disk}
            - {pkg: "os", desc: retention uses no disk}
            - {pkg: "sync", desc: retention has no lock}
        policy:
          files: ["**/proxy/internal/policy/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy/internal", desc: decisions are pure functions}
        store-tests:
          files: ["**/backlog/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy", desc: the store does not know the proxy}
        protocol:
          files: ["**/replstream/**", "**/rdbstream/**"]
          list-mode: lax
          allow: [github.com/psyncd/psyncd/replstream, github.com/psyncd/psyncd/rdbstream]
          deny:
            - {pkg: "github.com/psyncd/psyncd/", desc: the protocol knows nothing else of psyncd}
        support:
          files: ["**/internal/**", "!**/proxy/internal/**"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/proxy", desc: only cmd/psyncd builds a proxy}
        product:
          files: ["**/backlog/**", "**/cmd/**", "**/internal/**", "**/proxy/**", "**/replstream/**", "**/rdbstream/**", "!**/internal/testkit/**", "!$test"]
          deny:
            - {pkg: "github.com/psyncd/psyncd/internal/testkit", desc: it does not ship}
            - {pkg: "github.com/psyncd/psyncd/test/", desc: it does not ship}
            - {pkg: "github.com/psyncd/psyncd/tools/", desc: it does not ship}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
