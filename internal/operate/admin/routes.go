package admin

import (
	"context"
	"net/http"
	"reflect"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Prefix starts the path of every route.
const Prefix = "/admin/v1"

// route is one operation of the API. The routes and the OpenAPI document are both made from the list in routes.
type route struct {
	method, path string
	need         rights.Need
	summary      string
	operation
}

type operation struct {
	query          []string
	request, reply reflect.Type // nil for no body, and for CSV
	status         int
	serve          func(w http.ResponseWriter, r *http.Request, reach *Reach) error
}

// answer is an operation without a request body.
func answer[Out any](do func(*http.Request, *Reach) (*Out, error), query ...string) operation {
	return operation{query: query, reply: reflect.TypeFor[Out](), status: http.StatusOK, serve: func(w http.ResponseWriter, r *http.Request, reach *Reach) error {
		out, err := do(r, reach)
		if err == nil {
			httpapi.WriteJSON(w, http.StatusOK, out)
		}
		return err
	}}
}

// show is an operation without parameters.
func show[Out any](do func(context.Context, *Reach) (*Out, error)) operation {
	return answer(func(r *http.Request, reach *Reach) (*Out, error) { return do(r.Context(), reach) })
}

// named is an operation on the thing that the path's {name} names.
func named[Out any](do func(context.Context, *Reach, string) (*Out, error)) operation {
	return answer(func(r *http.Request, reach *Reach) (*Out, error) { return do(r.Context(), reach, r.PathValue("name")) })
}

// filtered is a paged list with query parameters of its own.
func filtered[T any](do func(*http.Request, *Reach, Paging) (*Page[T], error), query ...string) operation {
	return answer(func(r *http.Request, reach *Reach) (*Page[T], error) {
		p, err := ParsePaging(r.URL.Query())
		if err != nil {
			return nil, err
		}
		return do(r, reach, p)
	}, append(query, "after", "limit")...)
}

func list[T any](do func(context.Context, *Reach, Paging) (*Page[T], error)) operation {
	return filtered(func(r *http.Request, reach *Reach, p Paging) (*Page[T], error) { return do(r.Context(), reach, p) })
}

// withBody is an operation with a JSON request body.
func withBody[In, Out any](status int, do func(*http.Request, *Reach, *In) (*Out, error)) operation {
	return operation{request: reflect.TypeFor[In](), reply: reflect.TypeFor[Out](), status: status, serve: func(w http.ResponseWriter, r *http.Request, reach *Reach) error {
		in := new(In)
		if err := httpapi.ReadJSON(r, in); err != nil {
			return err
		}
		out, err := do(r, reach, in)
		if err == nil {
			httpapi.WriteJSON(w, status, out)
		}
		return err
	}}
}

func submit[In, Out any](status int, do func(context.Context, *Reach, *In) (*Out, error)) operation {
	return withBody(status, func(r *http.Request, reach *Reach, in *In) (*Out, error) { return do(r.Context(), reach, in) })
}

// DoctorRequest names the server to try, or none for all.
type DoctorRequest struct {
	Server string `json:"server,omitempty"`
}

func (s *Service) routes() []route {
	const get, post, del, ok, created = http.MethodGet, http.MethodPost, http.MethodDelete, http.StatusOK, http.StatusCreated
	scoped := func(scope string) rights.Need { return rights.Need{Permission: rights.Administer, Scope: scope} }
	security := rights.Need{Permission: rights.KillSwitch, Whole: true}
	return []route{
		{get, "/keys", NeedAdmin, "List API keys", list(s.Keys)},
		{post, "/keys", NeedAdmin, "Make an API key, whose secret is in this answer alone", submit[config.APIKey](created, s.CreateKey)},
		{post, "/keys/{name}/rotate", NeedAdmin, "Give a key a new secret", named(s.RotateKey)},
		{del, "/keys/{name}", NeedAdmin, "Revoke a key", named(s.RevokeKey)},

		{get, "/users", scoped("workspace_users.list"), "List local users", list(s.Users)},
		{post, "/users", scoped("workspace_users.create"), "Make a user", submit(created, s.CreateUser)},
		{get, "/users/{name}", scoped("workspace_users.read"), "Describe a user", named(s.User)},
		{http.MethodPatch, "/users/{name}", scoped("workspace_users.update"), "Change a user", withBody(ok, func(r *http.Request, reach *Reach, c *UserChange) (*User, error) {
			return s.UpdateUser(r.Context(), reach, r.PathValue("name"), c)
		})},
		{del, "/users/{name}", scoped("workspace_users.delete"), "Remove a user", named(s.DeleteUser)},

		{get, "/connections", NeedAdmin, "List users' accounts at upstream servers", filtered(func(r *http.Request, reach *Reach, p Paging) (*Page[Connection], error) {
			return s.Connections(r.Context(), reach, r.URL.Query().Get("user"), r.URL.Query().Get("server"), p)
		}, "user", "server")},
		{del, "/connections/{person}/{server}", NeedAdmin, "Disconnect, by the connection's id", answer(func(r *http.Request, reach *Reach) (*Done, error) {
			return s.Disconnect(r.Context(), reach, store.ConnectionID(r.PathValue("person"), r.PathValue("server")))
		})},
		{post, "/servers/{name}/reset-client", NeedWholeAdmin, "Drop the gateway's registration at a server", named(s.ResetClient)},

		{get, "/grants", security, "List sign-ins", filtered(func(r *http.Request, reach *Reach, p Paging) (*Page[Grant], error) {
			return s.Grants(r.Context(), reach, r.URL.Query().Get("user"), p)
		}, "user")},
		{del, "/grants/{name}", security, "Revoke a sign-in, by its id", named(s.RevokeGrant)},
		{post, "/revocations", security, "Revoke a token, a jti or a user's sign-ins", submit(ok, s.Revoke)},

		{get, "/kill-switches", NeedOverview, "List the kill switches that are on", list(s.Switches)},
		{post, "/kill-switches", NeedSwitch, "Turn a kill switch on", submit(created, s.Throw)},
		{del, "/kill-switches", NeedSwitch, "Turn a kill switch off", answer(func(r *http.Request, reach *Reach) (*Done, error) {
			return s.Lift(r.Context(), reach, &SwitchChange{Scope: r.URL.Query().Get("scope"), Name: r.URL.Query().Get("name")})
		}, "scope", "name")},

		{get, "/signing-keys", NeedOverview, "List the keys of identity JWTs", show(s.SigningKeys)},
		{post, "/signing-keys/rotate", NeedWholeAdmin, "Replace the signing key", submit(ok, s.RotateSigningKey)},

		{get, "/tools", NeedOverview, "List pinned tools, with the changes that wait for approval", filtered(func(r *http.Request, reach *Reach, p Paging) (*Page[Tool], error) {
			return s.Tools(r.Context(), reach, r.URL.Query().Get("server"), r.URL.Query().Get("pending") == "true", p)
		}, "server", "pending")},
		{post, "/tools/approve", NeedWholeAdmin, "Approve a changed or added tool", submit(ok, s.ApproveTool)},
		{post, "/servers/{name}/reset-tools", NeedWholeAdmin, "Forget a server's pinned tools", named(s.ResetTools)},

		{get, "/servers", NeedHealth, "List servers with their health on this replica", list(s.Servers)},
		{get, "/refusals", NeedOverview, "Count this replica's refusals by reason", show(s.Refusals)},
		{get, "/usage", NeedHealth, "List limits with what has been spent", list(s.Usage)},

		{get, "/calls", NeedLogs, "List calls, newest first; with no filter, those that were not refused", filtered(s.listCalls, append(CallFilters(), "refused")...)},
		{get, "/calls/{name}", NeedPayloads, "Show a call, by its id or request id, with any arguments and result that were kept", named(s.Call)},
		{get, "/calls.csv", NeedExport, "Export calls", operation{query: append(CallFilters(), "refused"), status: ok, serve: s.ServeCallsCSV}},

		{get, "/approvals", NeedLogs, "List the calls that wait for approval", list(s.WaitingCalls)},
		{get, "/audit", NeedLogs, "List audit events, newest first", filtered(s.listAudit, "type", "actor", "since")},
		{get, "/audit/{name}", rights.Need{Permission: rights.ViewAudit, Scope: "logs.view"}, "Show an audit event, by its id", named(s.AuditEvent)},
		{get, "/audit.csv", NeedExport, "Export audit events", operation{query: []string{"type", "actor", "since"}, status: ok, serve: s.ServeAuditCSV}},

		{get, "/workspaces", scoped("workspaces.list"), "List workspaces", list(s.Workspaces)},
		{get, "/workspaces/{name}", scoped("workspaces.read"), "Describe a workspace", named(s.Workspace)},
		{get, "/configs", scoped("configs.list"), "List named configs", list(s.Configs)},
		{get, "/configs/{organisation}/{name}", scoped("configs.read"), "Describe a named config", answer(func(r *http.Request, reach *Reach) (*NamedConfig, error) {
			return s.NamedConfig(r.Context(), reach, r.PathValue("organisation"), r.PathValue("name"))
		})},

		{post, "/doctor", NeedWholeAdmin, "Try each layer live", withBody(ok, func(r *http.Request, _ *Reach, in *DoctorRequest) (*diagnosis.Report, error) {
			return s.Diagnoser.Doctor(r.Context(), in.Server)
		})},
		{post, "/explain", NeedWholeAdmin, "Show how a credential would fare", withBody(ok, func(r *http.Request, _ *Reach, q *diagnosis.Question) (*diagnosis.Report, error) {
			return s.Diagnoser.Explain(r.Context(), q)
		})},
	}
}

func (s *Service) listAudit(r *http.Request, reach *Reach, p Paging) (*Page[audit.Event], error) {
	f, err := ParseAuditFilter(r.URL.Query())
	if err != nil {
		return nil, err
	}
	return s.Audit(r.Context(), reach, f, p)
}

// Register adds the routes.
func (s *Service) Register(mux *httpapi.Mux) {
	for _, rt := range s.routes() {
		mux.Handle(rt.method+" "+Prefix+rt.path, s.Guard(rt.need, rt.serve))
	}
	mux.HandleFunc("GET "+Prefix+"/openapi.json", func(w http.ResponseWriter, _ *http.Request) { httpapi.WriteJSON(w, http.StatusOK, s.openAPI()) })
}

// Guard lets through only a caller who meets the need. It takes no cookie, so no page of another site can use a browser's sign-in.
func (s *Service) Guard(need rights.Need, serve func(http.ResponseWriter, *http.Request, *Reach) error) http.Handler {
	return httpapi.Handler(func(w http.ResponseWriter, r *http.Request) (err error) {
		visit := httpapi.VisitOf(r.Context())
		if visit.Caller == nil { // the control socket comes with the operator
			if visit.Caller, err = s.Auth.Authenticate(r.Context(), authn.Attempt{Header: r.Header, Address: visit.Address}); err != nil {
				return err
			}
		}
		reach, err := s.Reach(visit.Caller, need)
		if err == nil && r.Method != http.MethodGet {
			err = s.Board.Stops(visit.Caller)
		}
		if err != nil {
			return err
		}
		return serve(w, r, reach)
	})
}
