package admin

var keyCommands []*Command
