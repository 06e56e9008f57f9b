package admin

var eventCommands []*Command
