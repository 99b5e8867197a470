// Package packages tests what is in deploy/: mcpgw as it is installed from a clone, a .deb or an .rpm, its unit, the
// Dockerfile, the Helm chart, and the dashboard and alerts.
package packages
