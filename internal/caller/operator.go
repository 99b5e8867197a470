package caller

import (
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// NewOperator returns whoever can open data_dir, and so could read the store anyway.
func NewOperator(cfg *config.Config) *Caller {
	person := Person{Issuer: Operator, Subject: "mcpgw:operator"}
	c := &Caller{Person: person, PersonID: person.ID(), Name: "operator", Rights: rights.Rights{
		Way: "local", Role: config.RoleAdmin, Scopes: []string{config.ScopeInvoke}, Claims: claims.Set{}, Workspace: cfg.FirstWorkspace(),
	}}
	c.Organisation = cfg.Workspaces[c.Workspace].Organisation
	for name, value := range map[string]string{"sub": person.Subject, "workspace_id": c.Workspace, "organisation_id": c.Organisation} {
		c.Claims.Put(name, value)
	}
	return c
}
