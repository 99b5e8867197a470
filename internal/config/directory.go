package config

import (
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/claims"
)

// This file has the settings that follow the company's directory.

// Assignment gives a workspace, a role or both to those whose claims pass.
type Assignment struct {
	ClaimValues claims.Rules `json:"claimValues"` // the rules that a person's claims must pass
	Workspace   string       `json:"workspace"`   // the workspace that they get
	Role        string       `json:"role"`        // the role that they get
}

// Assign returns the first assignment that fits, and its place in the list from 1. If none does, both are zero.
func Assign(list []Assignment, set claims.Set) (Assignment, int) {
	for i, a := range list {
		if a.ClaimValues.Check(set) == nil {
			return a, i + 1
		}
	}
	return Assignment{}, 0
}

// IDJAGIssuers returns the providers whose ID-JAGs are taken, for any server.
func (c *Config) IDJAGIssuers() (issuers []string) {
	blocks := []*ExternalAuth{c.ExternalAuth}
	for _, s := range c.Servers {
		blocks = append(blocks, s.ExternalAuth)
	}
	for _, block := range blocks {
		if block != nil && block.AcceptIDJAG {
			issuers = append(issuers, block.Issuer)
		}
	}
	return issuers
}

func (l *loader) checkAssign(path string, list []Assignment, kind string, workspaces map[string]*Workspace) {
	for i := range list {
		at, a := index(path, i), &list[i]
		if len(a.ClaimValues) == 0 || a.Workspace+a.Role == "" {
			l.errorf(at, "an entry of assign needs claimValues, and a workspace or a role")
		}
		l.checkRules(at+"/claimValues", a.ClaimValues)
		if refers(l, at+"/workspace", kind, a.Workspace, workspaces); a.Role != "" {
			l.keyword(at+"/role", &a.Role, roles)
		}
	}
}

// Access narrows a server to some of the people in its workspaces. Either list admits.
type Access struct {
	Users       []string     `json:"users"`       // the names, subjects or email addresses that are let in
	ClaimValues claims.Rules `json:"claimValues"` // rules that let in whoever passes them all

	// These are Users as sets: the gateway's own callers, and what may be the subject or the address of a provider's.
	own, subjects, emails map[string]bool
}

// Names reports whether Users has the caller with these claims. own tells whether the gateway itself vouches for them.
func (a *Access) Names(set claims.Set, own bool) bool {
	if own {
		return a.own[set.String("sub")]
	}
	return a.subjects[set.String("sub")] || a.emails[asciiLower(set.VerifiedEmail())]
}

// asciiLower leaves other letters alone, since some of them have an ASCII letter as their lower case.
func asciiLower(s string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'A' && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, s)
}

func (l *loader) checkWhoMayUse(path string, a *Access) {
	if a == nil {
		return
	}
	l.checkRules(path+"/claimValues", a.ClaimValues)
	a.own, a.subjects, a.emails = map[string]bool{}, map[string]bool{}, map[string]bool{}
	for i, name := range a.Users {
		l.required(index(path+"/users", i), name)
		a.own[name] = true
		for user, u := range l.cfg.Users {
			if strings.EqualFold(u.Email, name) {
				a.own[user] = true
			}
		}
		if prefix, _, _ := strings.Cut(name, ":"); l.cfg.Users[name] == nil && !slices.Contains([]string{"key", "client", "user"}, prefix) && !strings.HasPrefix(name, "workspace/") {
			a.subjects[name], a.emails[strings.ToLower(name)] = true, strings.Contains(name, "@")
		}
	}
}
