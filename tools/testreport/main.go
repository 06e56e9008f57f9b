// Testreport runs go test with the arguments it is given, and ends by saying
// which tests were skipped and why. With CI=true, a skip is a failure.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "testreport:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	cmd := exec.Command("go", append([]string{"test", "-json"}, args...)...)
	cmd.Stderr = os.Stderr
	events, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	verdict := summarize(events, os.Stdout, os.Getenv("CI") == "true")
	if err := cmd.Wait(); err != nil {
		return errors.Join(verdict, fmt.Errorf("go test: %w", err))
	}
	return verdict
}
