package console

import (
	"net/http"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

var approvalsPage, approvalPage = page("approvals"), pages.New(files, functions(), "templates/approval.html")

func (c *Console) approver(r *http.Request, session *signin.Session) (approvals.Approver, error) {
	p := approvals.Approver{Caller: session.Caller}
	if session.Identity.SSO != nil {
		return p, nil
	}
	u, err := c.Admin.Auth.Accounts.Active(r.Context(), p.Person)
	if err == nil && !u.InFile && u.PasswordBy.Issuer != caller.Operator {
		p.PasswordBy = u.PasswordBy.ID()
	}
	return p, err
}

type waitingCall struct {
	*approvals.Approval
	Awaited bool
}

func (c *Console) approvals(v *visit) error {
	p, err := c.approver(v.r, v.session)
	if err != nil {
		return err
	}
	if p.Key != nil {
		v.Error = "An API key approves nothing, and sees no call here. Sign in with a password or by single sign-on."
		return render(v, approvalsPage, []waitingCall(nil), nil)
	}
	found, err := c.Admin.Approvals.Waiting(v.r.Context(), 500, p.Sees)
	var list []waitingCall
	for _, a := range found {
		list = append(list, waitingCall{a, p.IsAwaited(a)})
	}
	return render(v, approvalsPage, list, err)
}

type approvalView struct {
	*approvals.Approval // nil if the visitor may not see it
	Here, Token, User   string
	Arguments           []argument
	Awaited, Own        bool
	Hindrance           string // why this sign-in cannot allow a call that waits for its person
}

// approval shows one call, and takes the answer to it.
func (c *Console) approval(w http.ResponseWriter, r *http.Request) error {
	if c.SignIn.Misplaced(w, r) {
		return nil
	}
	ctx, view := r.Context(), approvalView{Here: r.URL.RequestURI()}
	a, err := c.Admin.Approvals.Get(ctx, r.PathValue("id"))
	if err != nil {
		return err
	}
	session, err := c.session(r)
	if err != nil {
		return err
	} else if session == nil {
		return c.SignIn.Ask(w, r, signin.Prompt{Next: view.Here, Purpose: "see a call that waits for approval", Server: a.Server})
	}
	p, err := c.approver(r, session)
	if err != nil {
		return err
	}
	if view.Token, view.User = c.SignIn.FormToken(w, r), session.Name(); !p.Sees(a) {
		return pages.Write(w, pages.Refuse(w, refusal.Newf(refusal.UserNotAllowed, "This call does not wait for this sign-in")), approvalPage, view)
	}
	text, err := c.Admin.Approvals.Arguments(ctx, a)
	if err == nil && r.Method == http.MethodPost {
		a, err = c.decide(r, a, p)
	}
	if err != nil {
		return err
	}
	view.Approval, view.Arguments, view.Awaited, view.Own = a, showArguments(text), p.IsAwaited(a), p.Person == a.Person
	if err := p.MayAllow(a); err != nil && view.Awaited {
		view.Hindrance = refusal.From(err).Description
	}
	return pages.Write(w, http.StatusOK, approvalPage, view)
}

func (c *Console) decide(r *http.Request, a *approvals.Approval, p approvals.Approver) (*approvals.Approval, error) {
	form, err := c.SignIn.ReadForm(r)
	if err != nil {
		return nil, err
	}
	if err := c.Admin.Board.Stops(p.Caller); err != nil {
		return nil, err
	}
	decision := form.Get("decision")
	if decision != "allow" && decision != "deny" {
		return nil, unknownAction()
	}
	return c.Admin.Approvals.Decide(r.Context(), a, p, decision == "allow")
}
