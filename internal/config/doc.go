// Package config reads servers.yaml and the environment into a checked Config, with every default filled in.
// It reports all problems at once, each with its line and column, and never touches the network.
//
// The json tags name the keys of the file, and a loaded Config is never changed. Schema is made from the same types:
// the comment at the end of a field's line is the key's description in an editor, setDefaults gives its default,
// keywords.go has its words, and the tag config:"url" marks text for which no number can stand.
package config
