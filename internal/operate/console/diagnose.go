package console

import (
	"net/url"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

var doctorPage, explainPage = page("doctor"), page("explain")

type diagnosisData struct {
	Servers []*config.Server
	Asked   url.Values
	Report  *diagnosis.Report // nil until the form is posted
}

// diagnose shows a page, with the report that ask gives if its form is posted. A link only fills the form, since the checks reach servers.
func (c *Console) diagnose(v *visit, ask func(url.Values) (*diagnosis.Report, error)) diagnosisData {
	data := diagnosisData{Servers: c.Admin.Config.SortedServers(), Asked: v.r.URL.Query()}
	if v.form != nil {
		var err error
		if data.Report, err = ask(v.form); err != nil {
			v.refuse(err)
		}
		data.Asked = v.form
	}
	return data
}

func (c *Console) doctor(v *visit) error {
	return render(v, doctorPage, c.diagnose(v, func(form url.Values) (*diagnosis.Report, error) {
		return c.Admin.Diagnoser.Doctor(v.r.Context(), form.Get("server"))
	}), nil)
}

func (c *Console) explain(v *visit) error {
	return render(v, explainPage, c.diagnose(v, func(form url.Values) (*diagnosis.Report, error) {
		q, err := questionOf(form)
		if err != nil {
			return nil, err
		}
		return c.Admin.Diagnoser.Explain(v.r.Context(), q)
	}), nil)
}

func questionOf(form url.Values) (q *diagnosis.Question, err error) {
	get := func(name string) string { return strings.TrimSpace(form.Get(name)) }
	q = &diagnosis.Question{
		Server: get("server"), Credential: get("credential"), Tool: get("tool"), Prompt: get("prompt"), Resource: get("resource"), Headers: map[string]string{},
	}
	for line := range strings.Lines(get("headers")) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			q.Headers[strings.TrimSpace(name)] = strings.TrimSpace(value)
		} else if strings.TrimSpace(line) != "" {
			return nil, refusal.Newf(refusal.BadRequest, "Write each header on a line of its own, as Name: value")
		}
	}
	if typed := get("arguments"); typed != "" && q.Tool == "" {
		return nil, refusal.Newf(refusal.BadRequest, "Name the tool that the arguments are for")
	} else if typed != "" {
		q.Arguments, err = jsonObject(typed)
	}
	return q, err
}
