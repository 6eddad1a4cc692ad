# forwarder
from .game import Game

joined_by = Game.joined_by
reduced_to = Game.reduced_to
