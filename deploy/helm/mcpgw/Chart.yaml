apiVersion: v2
name: mcpgw
description: A gateway for the Model Context Protocol
type: application
version: 0.1.0
home: https://github.com/mcpgw/mcpgw
kubeVersion: ">=1.30.0-0" # for the sleep in preStop
