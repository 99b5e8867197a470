package config

// Sandbox is what a local command may touch, beyond the system's programs and libraries.
type Sandbox struct {
	Read    []string `json:"read"`
	Write   []string `json:"write"`
	Network bool     `json:"network"`
}

func (s *Sandbox) setDefaults() { s.Network = true }

func (l *loader) checkSandbox(path string, s *Server) {
	if s.Sandbox == nil {
		return
	}
	for key, paths := range map[string][]string{"read": s.Sandbox.Read, "write": s.Sandbox.Write} {
		for i := range paths {
			paths[i] = l.abs(index(path+"/"+key, i), paths[i])
		}
	}
}
