# deploy/linux/package lays out root/ and scripts/, and runs nfpm beside them.
name: mcpgw
version: ${VERSION}
version_schema: none
arch: ${ARCH}
maintainer: ${MAINTAINER}
homepage: https://github.com/mcpgw/mcpgw
license: Apache-2.0
section: net
priority: optional
description: |
  gateway for the Model Context Protocol
  MCP clients connect to mcpgw instead of to each server. It checks who is
  calling, and then calls the server with that server's own credential.
umask: 0o022

contents:
  - {src: root/usr/bin/mcpgw, dst: /usr/bin/mcpgw}
  - {src: root/usr/lib/systemd/system/mcpgw.service, dst: /usr/lib/systemd/system/mcpgw.service}
  - {dst: /etc/mcpgw, type: dir, file_info: {mode: 0o755}}
  - {src: root/etc/mcpgw/*, dst: /etc/mcpgw/, type: config|noreplace, file_info: {mode: 0o640, group: mcpgw}}
  - {dst: /usr/share/mcpgw, type: dir, file_info: {mode: 0o755}}
  - {src: root/usr/share/mcpgw/*, dst: /usr/share/mcpgw/}
  - {dst: /usr/share/doc/mcpgw, type: dir, file_info: {mode: 0o755}}
  - {src: root/usr/share/doc/mcpgw/*, dst: /usr/share/doc/mcpgw/}
  - {src: root/usr/share/man/man1/*, dst: /usr/share/man/man1/}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/mcpgw}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/mcpgw.fish}

  - {packager: deb, src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_mcpgw}
  - {packager: deb, src: changelog.gz, dst: /usr/share/doc/mcpgw/changelog.gz}
  - {packager: deb, src: scripts/deb/copyright, dst: /usr/share/doc/mcpgw/copyright}

  - {packager: rpm, src: completion.zsh, dst: /usr/share/zsh/site-functions/_mcpgw}
  - {packager: rpm, dst: /usr/share/licenses/mcpgw, type: dir, file_info: {mode: 0o755}}
  - {packager: rpm, src: LICENSE, dst: /usr/share/licenses/mcpgw/LICENSE, type: license}

deb:
  predepends: [passwd]
  compression: gzip # dpkg reads zstd only from Debian 12 on
rpm:
  buildhost: localhost
  compression: zstd

overrides:
  deb:
    depends: [ca-certificates]
    suggests: [nodejs, npm]
    scripts:
      preinstall: scripts/preinstall
      postinstall: scripts/deb/postinst
      preremove: scripts/deb/prerm
      postremove: scripts/deb/postrm
  rpm:
    # Fedora and SUSE have different names for the package with useradd.
    depends: [/usr/sbin/useradd, /usr/sbin/groupadd, ca-certificates]
    scripts:
      preinstall: scripts/preinstall
      postinstall: scripts/rpm/post
      preremove: scripts/rpm/preun
      postremove: scripts/rpm/postun
