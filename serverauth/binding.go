package serverauth

// Uses reports whether a connection was made under the server's present settings.
func (o *OAuth) Uses(c *Connection) bool { return c.Binding == o.binding }
