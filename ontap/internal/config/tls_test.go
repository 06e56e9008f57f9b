package config

import (
	"reflect"
	"strings"
	"testing"
)

func TestTLSSettings(t *testing.T) {
	for text, want := range map[string]*TLS{
		"cluster: lab": nil, "tls: false": nil, "tls: true": {}, "tls: {}": {},
		"tls: {client_ca: ca.pem}":       {ClientCA: "/etc/ca.pem"},
		"tls: {certificate: /c, key: k}": {Certificate: "/c", Key: "/etc/k"},
	} {
		c, err := Parse("/etc/a.yaml", []byte(text))
		if err != nil || !reflect.DeepEqual(c.TLS, want) {
			t.Fatalf("%s: got %+v, %v", text, c, err)
		}
		if again, err := Parse("a.yaml", []byte(new(c.Summary()).YAML())); err != nil || !reflect.DeepEqual(again.TLS, want) {
			t.Errorf("%s: its summary gives %+v, %v", text, again, err)
		}
	}
	for text, want := range map[string]string{
		"mutual": "is not true, false, or settings", "{key: k}": "go together", "{client_ca: ~/ca}": "not expanded", "{clientca: c}": `did you mean "client_ca"?`,
	} {
		if _, err := Parse("a.yaml", []byte("tls: "+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
