package config

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"
)

// validator returns a function that checks a config's text against the schema.
func validator(t *testing.T) func(text string) error {
	t.Helper()
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(Schema()))
	compiler := jsonschema.NewCompiler()
	if err != nil || compiler.AddResource("schema.json", doc) != nil {
		t.Fatalf("the schema cannot be read: %v", err)
	}
	compiled := compiler.MustCompile("schema.json")
	return func(text string) error {
		var value any
		if err := yaml.Unmarshal([]byte(text), &value); err != nil {
			t.Fatalf("%v in\n%s", err, text)
		}
		return compiled.Validate(value)
	}
}

func readSchema(t *testing.T) (root schema) {
	t.Helper()
	if err := json.Unmarshal(Schema(), &root); err != nil {
		t.Fatal(err)
	}
	root.Definitions["Config"] = &root
	return root
}

func TestEveryKeyHasADescription(t *testing.T) {
	keys := 0
	for block, s := range readSchema(t).Definitions {
		for key, property := range s.Properties {
			if keys++; property.Description == "" {
				t.Errorf("%s in %s needs a comment at the end of its field's line, in a file that descriptions.go embeds", key, block)
			}
		}
	}
	if keys < 250 {
		t.Errorf("only %d keys were found", keys)
	}
}

func TestSchemaOffersKeywordsAndDefaults(t *testing.T) {
	blocks := readSchema(t).Definitions
	for field, v := range vocabularies {
		if s := blocks[field]; s == nil || !slices.Equal(s.AnyOf[0].Enum, v.words) {
			t.Errorf("the words of %s are not offered; is there such a field?", field)
		}
	}
	for name, want := range map[string]string{
		"Config.listen": `"127.0.0.1:8788"`, "Server.timeout": `"10m"`, "Server.bridge": "true", "Server.shared": "false",
		"Server.pin_tools": `"off"`, "Server.roots": `"none"`, "User.role": `"agent"`, "Audit.retention": `"90d"`,
		"Limits.request_bytes": `"16MiB"`, "Limits.page_size": "1000", "Sandbox.network": "true", "APIKey.role": "",
		"Limits.in_flight_bytes": "", "Limits.unauthenticated_bytes": "", "Limits.open_requests": "", // these follow the memory
	} {
		block, key, _ := strings.Cut(name, ".")
		if got := string(blocks[block].Properties[key].Default); got != want {
			t.Errorf("the default of %s is %s, want %s", name, got, want)
		}
	}
}

// slot is a config in which § stands for the value of one key.
type slot struct {
	text    string
	kind    reflect.Type
	checked bool // the checks, and not the decoder, say which text passes
}

// slots returns one for each key of each block under t.
func slots(t reflect.Type, text string, seen map[reflect.Type]bool) (all []slot) {
	switch {
	case t.Kind() == reflect.Pointer:
		return slots(t.Elem(), text, seen)
	case t.Kind() == reflect.Slice:
		return slots(t.Elem(), strings.Replace(text, "§", "[§]", 1), seen)
	case t.Kind() == reflect.Map:
		return slots(t.Elem(), strings.Replace(text, "§", "{a: §}", 1), seen)
	case t.Kind() != reflect.Struct || seen[t]:
		return nil
	}
	seen[t] = true
	fields := fieldsOf(t)
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		field, inner := t.FieldByIndex(fields[key]), strings.Replace(text, "§", "{"+key+": §}", 1)
		checked := field.Tag.Get("config") == "url"
		for name := range vocabularies {
			checked = checked || strings.HasSuffix(name, "."+field.Name)
		}
		all = append(append(all, slot{inner, field.Type, checked}), slots(field.Type, inner, seen)...)
	}
	return all
}

// decodes reports whether the decoder takes the text, whatever the checks would say.
func decodes(text string) bool {
	l := newLoader("servers.yaml", []byte(text), environment())
	l.decode(l.parseYAML([]byte(text)), reflect.ValueOf(l.cfg).Elem(), "")
	return l.errors == 0
}

func TestSchemaAndDecoderAgreeOnEveryKey(t *testing.T) {
	t.Parallel()
	validate, random := validator(t), rand.New(rand.NewPCG(7, 1))
	values := strings.Split(`~|a|""|true|False|"TRUE"|yes|Off|0|1|-1|"1"|"0"|"-1"|"1_000"|1.5|"1.5"|".5"|"1e3"|30s|1h30m|1.5h|7d|7w|-1s|s|`+
		`64KiB|16 mb|1Ki|0KiB|10.0.0.0/8|"::1"|10.0.0|"2030-01-31"|"2030-01-31T09:00:00Z"|"31.1.2030"|[]|[a]|[1]|[~]|[[a]]|[{}]|[{nope: 1}]|`+
		`{}|{nope: 1}|{nope: [a]}|{nope: {}}|{nope: {nope: 1}}|{from: a}|[{from: a}, b]|{policy: {}}|{type: a, policy: {}}|`+
		`{type: a, policy: {nope: 1}}|{type: a, policy: {}, id: a}|{a: {configurations: {mcp_integration_details: {cwd: a}}}}|`+
		`{a: {configurations: {nope: 1}}}|{alert_threshold: 1}|{claims_supported: [a]}|{redirect_uri: a}`, "|")
	tried := map[reflect.Type]bool{}
	for _, s := range slots(reflect.TypeFor[Config](), "§", map[reflect.Type]bool{}) {
		for _, value := range values {
			if tried[s.kind] && random.IntN(10) > 0 { // each type meets every value, and each key some
				continue
			}
			text := strings.Replace(s.text, "§", value, 1)
			if !strings.HasPrefix(text, "{servers:") {
				text = "{servers: {}, " + text[1:]
			}
			decoded, err := decodes(text), validate(text)
			if !decoded && err == nil || decoded && err != nil && !s.checked {
				t.Errorf("%s\nthe decoder takes it: %v; the schema says: %v", text, decoded, err)
			}
		}
		tried[s.kind] = tried[s.kind] || !s.checked
	}
}

// Each value between « and » is one that a check looks at.
const withCheckedValues = withKeywords + `
  d:
    url: «https://d.example»
    connection: «shared»
    oauth_metadata: {issuer: "«https://i.example»", token_endpoint: "«https://i.example»"}
    tools: {rules: [{tools: a, then: «ask»}]}
    jwt_validation: {introspectEndpoint: "«https://i.example»", introspectContentType: «application/json»}
webhooks: [{url: "«https://w.example»", secret: whsec_MDEyMzQ1Njc4OWFiY2RlZg==, events: [«key_created»]}]
external_auth_config:
  issuer: «https://i.example»
  assign: [{claimValues: {g: {values: a}}, role: «VIEWER»}]
`

func TestSchemaAndChecksAgreeOnKeywords(t *testing.T) {
	t.Parallel()
	validate, random, marked := validator(t), rand.New(rand.NewPCG(7, 2)), regexp.MustCompile(`"?«(.*?)»"?`)
	for _, at := range marked.FindAllStringSubmatchIndex(withCheckedValues, -1) {
		word := withCheckedValues[at[2]:at[3]]
		values := map[string]bool{`"` + word + `"`: true, `"${UNSET:-` + word + `}"`: true, "5": false, "true": false}
		if !strings.HasPrefix(word, "https:") {
			loose := ""
			for _, c := range fold(word) {
				loose += []string{string(c), strings.ToUpper(string(c))}[random.IntN(2)] + []string{"", "", "_", "-", " "}[random.IntN(5)]
			}
			values[`"`+loose+`"`], values[word+"x"], values["x"+word] = true, false, false
		}
		for value, want := range values {
			text := marked.ReplaceAllString(withCheckedValues[:at[0]]+value+withCheckedValues[at[1]:], `"$1"`)
			_, loadErr := Parse("servers.yaml", []byte(text), environment())
			if schemaErr := validate(text); (loadErr == nil) != want || (schemaErr == nil) != want {
				t.Errorf("%s for %s should pass: %v\nthe loader says: %v\nthe schema says: %v", value, word, want, loadErr, schemaErr)
			}
		}
	}
}

func TestSchemaTakesWhatPeopleWrite(t *testing.T) {
	t.Parallel()
	validate := validator(t)
	for _, text := range []string{
		`{"$schema": "./servers.schema.json", "servers": {}}`,
		"servers:\nlimits:\nusers: {ana: }\ncall_log: no\nlisten: 8788",
		"servers: {a: {url: 'https://a.example', type: streamable-http, auth_type: Custom, headers: {X-N: 1}}}",
		"servers: {a: {url: 'https://a.example', transport: remote, auth_type: OAuth, forward_headers: x-a}}",
		"servers: {a: {url: 'https://a.example', timeout: '${T:-1m}', bridge: '${B:-on}', tool_costs: {a: '${C:-2}'}}}",
		"servers: {a: {url: 'https://a.example', oauth_metadata: {resource: false, client_metadata_url: false, scope: a b}}}",
		"servers: {a: {type: local, command: a, args: [8080, true], sandbox: true, max_processes: '1${N:-0}'}}",
		"servers: {a: &a {command: a, env: &e {A: 1}}, b: {<<: [*a], env: {<<: *e, B: 2}}}",
		"servers: {}\noauth: {clients: {client_id: c, client_secret: s, grant_types: jwt-bearer, redirect_uris: 'https://c.example'}}",
		"servers: {}\nworkspaces: {w: {policies: {type: rate_limits, policy: {unit: RPM, value: 1, group_by: {key: metadata.team}}}}}",
	} {
		if cfg := parse(t, text); len(cfg.Warnings) > 0 {
			t.Errorf("%s\nthe loader warns: %v", text, cfg.Warnings)
		}
		if err := validate(text); err != nil {
			t.Errorf("%s\n%v", text, err)
		}
	}
	// This is what a validator sees if its parser leaves merge keys alone.
	const unmerged = `{servers: {a: {"<<": [{command: a}], env: {"<<": {A: 1}}}}}`
	if err := validate(unmerged); err != nil || validate(strings.Replace(unmerged, "command", "comand", 1)) == nil {
		t.Errorf("a merge key is refused, or what it brings is not checked: %v", err)
	}
}
