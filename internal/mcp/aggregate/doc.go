// Package aggregate is what sets /mcp apart from a server's own URL: names, and the few requests that concern all servers.
//
// Route finds the one server that a request is for. The gateway then checks the request as it would at that server's URL,
// and Through splices the names in and out. Lists come from the catalogue, and a listening stream joins those of the servers.
// Nothing here decides about access.
package aggregate
