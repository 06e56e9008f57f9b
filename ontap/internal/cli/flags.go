package cli

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// flagValue lets the flag package set a parameter.
type flagValue struct {
	placeholder string
	set         func(string) error
}

func (v flagValue) String() string        { return "" }
func (v flagValue) Set(text string) error { return v.set(text) }
func (v flagValue) Type() string          { return v.placeholder }

func addFlag(c *cobra.Command, p admin.Param) {
	if p.Value != "" {
		c.Flags().Var(flagValue{p.Value, p.Set}, p.Flag, p.Help)
		return
	}
	c.Flags().VarPF(flagValue{"bool", p.Set}, p.Flag, "", p.Help).NoOptDefVal = "true"
	if p.Negatable {
		opposite := func(text string) error {
			on, err := value.ParseBool(text)
			if err != nil {
				return err
			}
			return p.Set(strconv.FormatBool(!on))
		}
		c.Flags().VarPF(flagValue{"bool", opposite}, "no-"+p.Flag, "", "turn --"+p.Flag+" off").NoOptDefVal = "true"
	}
}

// NoArgs refuses every argument.
func NoArgs(_ *cobra.Command, args []string) error { return setArgs(nil, args) }

// setArgs fills in the positional parameters.
func setArgs(params []admin.Param, args []string) error {
	for _, p := range params {
		if len(args) == 0 {
			if p.Optional() {
				continue
			}
			return fmt.Errorf("%s is missing", nameOf(p))
		}
		n := 1
		if p.Repeats() {
			n = len(args)
		}
		for _, arg := range args[:n] {
			if err := p.Set(arg); err != nil {
				return fmt.Errorf("%s: %w", nameOf(p), err)
			}
		}
		args = args[n:]
	}
	if len(args) > 0 {
		return fmt.Errorf("%.40q is one argument too many", args[0])
	}
	return nil
}

func nameOf(p admin.Param) string {
	name, _, _ := strings.Cut(strings.Trim(p.Arg, "[]."), "[")
	return name
}

var flagInHelp = regexp.MustCompile(`(?m)^\s+(?:-\w, )?(--[a-z-]+)`)

// explainFlag adds the likely fix to the error of an unknown flag.
func explainFlag(c *cobra.Command, err error) error {
	name, unknown := strings.CutPrefix(err.Error(), "unknown flag: ")
	if !unknown {
		return err
	}
	var flags []string
	for _, match := range flagInHelp.FindAllStringSubmatch(c.Flags().FlagUsages(), -1) {
		flags = append(flags, match[1])
	}
	if meant := plain.Closest(name, flags); meant != "" {
		return fmt.Errorf("%w (did you mean %s?)", err, meant)
	}
	return err
}
