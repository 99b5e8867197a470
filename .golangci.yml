version: "2"
run:
  timeout: 10m
  allow-parallel-runners: true
linters:
  default: standard
  enable: [depguard, errorlint, gocritic, misspell, nolintlint, unconvert, usestdlibvars]
  settings:
    depguard:
      rules:
        mcp:
          files: ["**/internal/mcp/**"]
          deny:
            - {pkg: github.com/mcpgw/mcpgw/internal/access, desc: "moving messages decides nothing and holds no credential"}
            - {pkg: github.com/mcpgw/mcpgw/internal/inbound, desc: "moving messages decides nothing and holds no credential"}
            - {pkg: github.com/mcpgw/mcpgw/serverauth, desc: "moving messages decides nothing and holds no credential"}
            - {pkg: github.com/mcpgw/mcpgw/oauth, desc: "moving messages decides nothing and holds no credential"}
        access:
          files: ["**/internal/access/**"]
          deny:
            - {pkg: github.com/mcpgw/mcpgw/internal/inbound, desc: "what a caller may do does not depend on how it got in"}
        inbound:
          files: ["**/internal/inbound/**"]
          deny:
            - {pkg: github.com/mcpgw/mcpgw/internal/access, desc: "who is calling does not depend on what they may do"}
        wings:
          files: ["**/internal/{access,inbound,mcp}/**", "**/{oauth,serverauth}/**"]
          deny:
            - {pkg: github.com/mcpgw/mcpgw/internal/gateway, desc: "the gateway wires the wings, and no wing knows it"}
            - {pkg: github.com/mcpgw/mcpgw/internal/operate, desc: "nothing on the request path depends on the operator's tools"}
        ground:
          files: ["**/internal/**", "!**/internal/{access,gateway,inbound,mcp,operate}/**", "!**/{e2e,oauth,serverauth}/internal/**"]
          deny:
            - {pkg: github.com/mcpgw/mcpgw/internal/access, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/internal/gateway, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/internal/inbound, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/internal/mcp, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/internal/operate, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/serverauth, desc: "the ground knows none of the wings"}
            - {pkg: github.com/mcpgw/mcpgw/oauth, desc: "the ground knows none of the wings"}
    errcheck:
      exclude-functions:
        # Closing what was only read loses nothing, and nothing can be done about a terminal or client that has gone.
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (*os.File).Close
        - (net.Conn).Close
        - (net.Listener).Close
        - os.Remove
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
