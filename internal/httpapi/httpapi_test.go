package httpapi

import "testing"

func TestAnIPv6ClientIsCountedByItsNetwork(t *testing.T) {
	if Source("2001:db8::1") != Source("2001:db8::2") || Source("2001:db8::1") == Source("2001:db8:0:1::1") || Source("192.0.2.1") == Source("192.0.2.2") {
		t.Error("addresses are not grouped by /64 in IPv6 and singly in IPv4")
	}
}
