package value

import (
	"encoding/json"
	"testing"
)

func TestPathsStayExact(t *testing.T) {
	for _, test := range []struct {
		path       Path
		text, json string
	}{
		{"/a b/é", `/a b/é`, `"/a b/é"`},
		{"/caf\xe9", `"/caf\xe9"`, `{"base64":"L2NhZuk="}`},
		{`/caf\xe9`, `"/caf\\xe9"`, `"/caf\\xe9"`},
		{"/\x1b[2J\n", `"/\x1b[2J\n"`, `"/\u001b[2J\n"`},
		{"/a -> /b", `"/a -> /b"`, `"/a -\u003e /b"`},
	} {
		var back Path
		encoded, _ := json.Marshal(test.path)
		if err := json.Unmarshal(encoded, &back); err != nil || back != test.path || string(encoded) != test.json || back.String() != test.text {
			t.Errorf("%q is %s as JSON, and comes back as %s: %v", string(test.path), encoded, back, err)
		}
	}
}
