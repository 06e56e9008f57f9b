package main

import (
	"strings"
	"testing"
)

func TestSummarize(t *testing.T) {
	const (
		pass = `{"Action":"output","Package":"p","Test":"TestA","Output":"chatter\n"}
{"Action":"pass","Package":"p","Test":"TestA"}
`
		skip = `{"Action":"output","Package":"p","Test":"TestB","Output":"    b_test.go:7: needs root\n"}
{"Action":"output","Package":"p","Test":"TestB","Output":"--- SKIP: TestB (0.00s)\n"}
{"Action":"skip","Package":"p","Test":"TestB"}
`
		unfinished = `{"Action":"output","Package":"p","Test":"TestC","Output":"the cause\n"}
`
		fail        = unfinished + `{"Action":"fail","Package":"p","Test":"TestC"}` + "\n"
		packageFail = `{"Action":"fail","Package":"p"}` + "\n"
		buildError  = `{"Action":"build-output","Output":"syntax error\n"}` + "\n"

		skipReport = "\nSkipped: needs root\n    p TestB\n\n1 passed, 0 failed, 1 skipped\n"
		failReport = "the cause\n\nFailed:\n    p TestC\n\n0 passed, 1 failed, 0 skipped\n"
	)
	for _, c := range []struct {
		name, events string
		ci, ok       bool
		want         string
	}{
		{"pass", pass, true, true, "\n1 passed, 0 failed, 0 skipped\n"},
		{"skip", pass + skip, false, true, skipReport},
		{"skip in CI", pass + skip, true, false, skipReport},
		{"failure", fail + packageFail, false, false, failReport},
		{"panic", unfinished + packageFail, false, false, failReport},
		{"build error", buildError + packageFail, false, false, "syntax error\n\nFailed:\n    p\n\n0 passed, 1 failed, 0 skipped\n"},
		{"no tests", "plain text\n", false, false, "plain text\n\n0 passed, 0 failed, 0 skipped\n"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var out strings.Builder
			err := summarize(strings.NewReader(c.events), &out, c.ci)
			if (err == nil) != c.ok || out.String() != c.want {
				t.Errorf("got error %v and\n%q\nwant success %v and\n%q", err, out.String(), c.ok, c.want)
			}
		})
	}
}
